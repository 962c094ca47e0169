"""Periods and series that mean something else than the model takes them to."""

import re
from collections.abc import Iterator
from dataclasses import replace
from itertools import permutations

import numpy as np
import pandas as pd
from scipy import special

from mbym_jax.data.checks.evidence import Evidence
from mbym_jax.data.shaping.conditions import among, as_written
from mbym_jax.data.shaping.period_columns import stacking_advice
from mbym_jax.data.shaping.running_totals import Steps, restarts
from mbym_jax.data.shaping.series import distinct, follows_from, series_of
from mbym_jax.data.term_rows import Levels
from mbym_jax.errors import figure, first_few

# Counts are called running totals only if true counts would be as steady less often than this.
_BY_CHANCE = 1e-3
_RUNNING = re.compile(r"(?<![a-z])a?[ck]c?um(ul|(?![a-z]))|to.?date|ytd|running|累[计計積]", re.IGNORECASE)
_END = re.compile(
    r"(?<![a-z])(end|to|until|stop|fin|fim|bis|hasta|tot)(e|ing|date)?(?![a-z])|(?-i:[a-z]End)", re.IGNORECASE
)
_LENGTH = re.compile(r"(n|num|no)[_ .]?(days|weeks|months|years)|days|weeks|months|span|\w*length", re.IGNORECASE)
# The days in a span, by the words and the SDMX codes for it.
_SPANS = {
    r"(calendar |financial )?years?(ly)?|annu[ae]l\w*|anual|a[nñ]o|année|j[aä]hr(lich)?|jaar|p?1y|a": 365.25,
    r"quarter(ly)?|trimestr\w+|quartal\w*|kwartaal|p?3m|q": 365.25 / 4,
    r"month(ly)?|mensu[ae]l\w*|mensal|m[eê]s|mois|monat(lich)?|maand|p?1m|m": 365.25 / 12,
    r"week(ly)?|semana\w*|semaine|hebdo\w*|woche|wöchentlich|p?1w|w": 7.0,
    r"da(y|ily)|d[ií]a(ri[oa])?|jour|t[aä]g(lich)?|p?1d|d": 1.0,
}


def uneven_periods(evidence: Evidence) -> Iterator[str]:
    if (periods := evidence.dataset.periods) is None:
        return
    gaps = np.diff(np.asarray(periods.values))
    if len(gaps) and gaps.max() > 1.001 * gaps.min():
        before, after = periods.names[gaps.argmax()], periods.names[gaps.argmax() + 1]
        yield f'The periods are uneven, and their gaps count. The longest is from "{before}" to "{after}".'


def mixed_spans(evidence: Evidence) -> Iterator[str]:
    """A year among months has twelve times the cases, and an exposure that is not in person-time does not say so."""
    dataset, counts = evidence.dataset, evidence.counts
    with np.errstate(over="ignore"):
        exposure = dataset.exposure * np.exp(0 if dataset.offset is None else dataset.offset)
    usable = (counts >= 0) & (exposure > 0)
    for column, lengths, is_stated in _lengths(evidence):
        short = lengths < 1.5 * lengths.min()
        rows = [usable & ~short, usable & short]
        if not all(part.any() and counts[part].sum() > 0 for part in rows):
            continue
        if is_stated and column in evidence.modelled:
            return
        length, people, cases = (part[rows[0]].mean() / part[rows[1]].mean() for part in (lengths, exposure, counts))
        # Where no column gives the lengths, the cases must bear them out. Counts may also be yearly averages.
        borne_out = min(counts[part].sum() for part in rows) > 50 and 0.7 < cases / length < 1.4
        if people < np.sqrt(length) and (cases / people > length**0.25 if is_stated else borne_out):
            long, brief = (evidence.table.texts(column)[at(lengths)] for at in (np.argmax, np.argmin))
            yield (
                f"{evidence.table.source}: the rows {'cover' if is_stated else 'seem to cover'} spans of different "
                f'lengths, such as "{long}" and "{brief}" in "{column}". The longer ones have {cases / people:.3g} '
                f"times the rate, which is fitted as a higher risk. {_span_remedy(evidence, column, lengths, short)}"
            )
            return


def _lengths(evidence: Evidence) -> Iterator[tuple[str, np.ndarray, bool]]:
    """Each row's length as a column may tell it, and whether the column states it or only hints at it."""
    dates = {}
    for name, codes in evidence.columns.items():
        if not 0 < codes.max() < min(len(codes) / 2, 5000) or follows_from(codes, evidence.dataset.cell):
            continue
        texts = evidence.table.texts(name)[np.unique(codes, return_index=True)[1]]
        if _days_in(texts[0], name) > 0 and ((days := np.array([_days_in(text, name) for text in texts])) > 0).all():
            yield name, days[codes], True
        if all(re.match(r"\d{4}[-/.]\d\d?[-/.]\d|\d\d?[-/.]\d\d?[-/.]\d{4}", text) for text in texts):
            dates[name] = texts
    for start, end in permutations(dates, 2):
        if _END.search(end):
            first, last = np.split(_days_since(np.concatenate([dates[start], dates[end]])), [len(dates[start])])
            if ((days := last[evidence.columns[end]] - first[evidence.columns[start]] + 1) > 0).all():
                yield end, days, True

    periods = evidence.dataset.periods
    if periods is None or periods.values is None or periods.size < 3:
        return
    name, gaps = str(evidence.table.find(str(evidence.data.time))), np.diff(periods.values)
    # A span of years lies at its middle.
    starts = np.array([float(year[0]) if (year := re.search(r"\d{4}", text)) else np.nan for text in periods.names])
    if ((periods.values >= starts) & (periods.values < starts + 50)).all():
        years = np.floor(2 * (periods.values - starts) + 1)
        yield name, years[periods.row], years.max() > 2  # "2010/11" may be one year
    # Gaps are lengths only if they are of two kinds, as years and months are.
    long = gaps > 1.5 * gaps.min()
    if long.any() and (~long).sum() > 2 and gaps[long].min() > max(2.5 * gaps.min(), gaps.max() / 1.1):
        yield name, np.append(gaps, gaps[-1])[periods.row], False
        yield name, np.insert(gaps, 0, gaps[0])[periods.row], False


def _days_in(text: str, column: str) -> float:
    """A number or a letter is a length only in a column that is called so, since M is also a sex."""
    if re.fullmatch(r"\d+(\.\d+)?", text):
        return float(text) if _LENGTH.fullmatch(column) else np.nan
    if len(text) == 1 and not re.search("freq|period|span|resol", column, re.IGNORECASE):
        return np.nan
    return next((days for words, days in _SPANS.items() if re.fullmatch(words, text.casefold())), np.nan)


def _days_since(dates: np.ndarray) -> np.ndarray:
    """The days from a fixed origin, or NaN if no one order of day and month fits."""
    parts = pd.Series(dates).str.extract(r"(\d+)\D(\d+)\D(\d+)").astype(int)
    orders = ["year", "month", "day"], ["day", "month", "year"], ["month", "day", "year"]
    readings = (pd.to_datetime(parts.set_axis(order, axis=1), errors="coerce") for order in orders)
    fitting = [moments for moments in readings if moments.notna().all()]
    if not fitting:
        return np.full(len(dates), np.nan)
    # The firsts of months, read the wrong way round, all fall early in January.
    likeliest = max(fitting, key=lambda moments: np.ptp(moments.dt.day_of_year))
    return (likeliest - pd.Timestamp(0)).dt.days.to_numpy(dtype=float)


def _span_remedy(evidence: Evidence, column: str, lengths: np.ndarray, short: np.ndarray) -> str:
    texts = evidence.table.texts(column)
    times = pd.Series(lengths[~short] / lengths[short].mean()).groupby(texts[~short]).mean().map("{:.2g}".format)
    if len(times) > 12 or set(texts[short]) & set(times.index) or evidence.kinds[0].exposure != "expected":
        return "Give the people at risk as person-time, by multiplying them by each row's length."
    factor, name = "1", as_written(column)
    # A formula takes a column that is mostly numbers for numbers.
    is_mixed = len({text.isdigit() for text in set(texts)}) > 1
    for value in times.unique():
        test = among(column, times.index[times == value])
        test = test.replace(name, f"as.character({name})", 1) if is_mixed else test
        factor = f"ifelse({test}, {float(value):g}, {factor})"
    return f"To allow for that, add offset(log({factor})) to the formula."


def running_totals(evidence: Evidence) -> Iterator[str]:
    """Counts that truly rise still fall now and then, and are as rough as Poisson counts. Running totals are not."""
    data, table, periods, counts = evidence.data, evidence.table, evidence.order, evidence.counts
    if data.cumulative or periods is None or periods.size < 3 or np.isnan(counts).all():
        return
    time, response = next(iter(periods.labels)), evidence.dataset.response_name
    series = series_of(table, replace(data, time=time), response, periods.row)
    if distinct(series, periods.row) < len(table):
        return
    steps = Steps.of(series, periods.row)
    steps = steps.where(counts[steps.before] + counts[steps.after] > 0)
    steps = steps.where(~np.isin(periods.row[steps.after], restarts(counts, steps, periods)))
    gains = counts[steps.after] - counts[steps.before]
    if (gains > 0).sum() < 6 + 10 * (gains < 0).sum() or gains.sum() <= 0:
        return
    if _RUNNING.search(response) or _too_steady(evidence, steps, series, periods):
        total = np.nansum(np.delete(counts, steps.after)) + gains.sum()
        keys = "cumulative = true" if data.time else f'cumulative = true and time = "{time}"'
        seldom = "hardly ever" if (gains < 0).any() else "never"
        yield (
            f'{table.source}: "{response}" looks cumulative, since it {seldom} falls within an area\'s series. It is '
            f"fitted as {figure(np.nansum(counts))} cases. If these are running totals, there are {figure(total)}: "
            f"set {keys}."
        )


def _too_steady(evidence: Evidence, steps: Steps, series: np.ndarray, periods: Levels) -> bool:
    """Whether counts with the same trend would have fallen more often, strayed further from it, or come back to it."""
    before, after = evidence.counts[steps.before], evidence.counts[steps.after]
    gains, variance = after - before, before + after
    if any(kind.exposure == "trials" for kind in evidence.kinds):
        variance = variance * (1 - (after / evidence.dataset.exposure[steps.after]).clip(0, 0.999))
    margins = [series[steps.after], periods.row[steps.after]]
    trend = np.prod([np.bincount(codes, gains)[codes] for codes in margins], axis=0) / gains.sum()
    freedom = len(gains) + 1 - sum(len(np.unique(codes)) for codes in margins)
    roughness = ((gains - trend) ** 2 / variance).sum()
    # A step that is above the common trend may have a steeper one, above all if the common one fits badly.
    rise = np.maximum(trend, gains if roughness > 2 * freedom else (trend + gains) / 2)
    falls, expected_falls = (gains < 0).sum(), special.ndtr(-(rise + 0.5) / np.sqrt(variance)).sum()
    if falls < expected_falls / 5 and special.pdtr(falls, expected_falls) < _BY_CHANCE:
        return True
    if roughness < freedom / 2 and special.chdtr(freedom, roughness) < _BY_CHANCE:
        return True
    # The steps of counts have a correlation of -1/2, since a high count makes a large step and then a small one. That
    # fails where each area grows at its own rate, but then the steps grow too.
    stray, follows = (gains - trend) / np.sqrt(variance), steps.before[1:] == steps.after[:-1]
    late, gaps = margins[1] > np.median(margins[1]), np.diff(np.asarray(periods.values))
    if periods.size < 6 or follows.sum() < 60 or not late.any() or gaps.max() > 2 * gaps.min():
        return False
    starts_from_zero = before[margins[1] == 1].sum() < 1.5 * gains[margins[1] == 1].sum()
    if gains[late].mean() > (4 if starts_from_zero else 1.2) * gains[~late].mean():
        return False
    return bool((stray[1:] * stray[:-1])[follows].mean() > -0.25 * (stray**2).mean())


def periods_as_outcomes(evidence: Evidence) -> Iterator[str]:
    """Each outcome's expected counts add up to its cases, so no trend is left between them."""
    data, outcomes = evidence.data, evidence.dataset.outcomes
    if data.wide is None or data.population is None:
        return
    is_walked = evidence.order is not None and data.outcome_column in evidence.order.labels
    if is_walked or (len(outcomes) > 2 and all(re.search(r"(?<!\d)(19|20)\d\d", name) for name in outcomes)):
        yield (
            f"wide makes {first_few(outcomes, 3)} separate outcomes, and each is standardised by its own rate, which "
            f"erases any trend. If they are periods, {stacking_advice(data)}"
        )
