"""The mean field under ages and delays: the McKendrick-von Foerster equation, cohort by cohort."""

from abm.engines.cohorts.trajectory import solve

__all__ = ["solve"]
