"""Parquet files and Dask frames, read a partition at a time and reduced to sums. Importing any part needs Dask.

`sample` finds the rows and levels, `regression` takes one weighted least-squares step, and `scores` sums what the
covariances need. Least squares is one such step, and a GLM would be several.
"""
