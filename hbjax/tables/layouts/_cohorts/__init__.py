"""What the layouts `counts` and `survivors` share, and the steps of reading a cohort table."""
