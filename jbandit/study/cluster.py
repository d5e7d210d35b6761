"""`dask worker --preload jbandit.study.cluster` prepares a worker for studies."""

from jbandit.execution.cluster import connect as connect
from jbandit.execution.cluster import dask_setup as dask_setup
