"""Parquet and Arrow IPC. These modules need pyarrow, which the ``parquet`` extra installs."""
