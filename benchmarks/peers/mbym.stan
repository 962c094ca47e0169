// with_stan.py declares one array of sum_to_zero_vector for each component, since Stan has no ragged arrays.
data {
  int p;
  int n;
  int terms;
  int edges;
  int islands;
  array[p * n] int counts;
  vector[p * n] log_expected;
  matrix[p * n, terms] basis;
  matrix[terms, terms] to_beta;
  array[edges] int one;
  array[edges] int other;
  vector[edges] edge_root;
  vector[p] degrees;
  real fixed_sd;
  array[$components] int sizes;
}
parameters {
  vector[terms] gamma;
  vector<lower=0>[p] diagonal;
  vector[(p * (p - 1)) %/% 2] below;
  vector<lower=0, upper=1>[p] phi;
  $declarations
  array[p] vector[islands] alone;
  matrix[n, p] noise;
}
model {
  matrix[p, p] root = diag_matrix(sqrt(diagonal));
  int at = 1;
  for (i in 2:p) {
    for (j in 1:(i - 1)) {
      root[i, j] = below[at];
      at += 1;
    }
  }
  matrix[n, p] field;
  for (j in 1:p) {
    vector[n] column = $column;
    target += -0.5 * (dot_self(edge_root .* (column[one] - column[other])) + dot_self(alone[j]));
    field[:, j] = column;
  }
  matrix[n, p] effect = field * diag_pre_multiply(sqrt(phi), root)' + noise * diag_pre_multiply(sqrt(1 - phi), root)';
  target += -0.5 * (dot_self(to_beta * gamma / fixed_sd) + dot_self(to_vector(noise)));
  diagonal ~ chi_square(degrees);
  below ~ std_normal();
  counts ~ poisson_log_glm(basis, log_expected + to_vector(effect), gamma);
}
