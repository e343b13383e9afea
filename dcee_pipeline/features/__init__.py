"""The study calendar, history features, eligibility, outcomes and their data checks."""
