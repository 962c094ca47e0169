"""A fit on disk: its folder, its checksums, and draws that are read only when they are needed."""
