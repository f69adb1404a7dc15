"""The options and results that the service and its clients exchange. They need only pydantic and NumPy."""
