"""Plans, findings and results as typed objects. They hold values, and compute next to nothing."""
