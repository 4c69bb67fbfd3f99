"""The public functions. Each claims a folder, computes, stores and presents."""
