"""Reference charts by the LMS method: a smooth median, spread and Box-Cox power."""
