"""A user's own NumPyro program: `tracing` runs it; `enumeration` lists a finite one's points."""
