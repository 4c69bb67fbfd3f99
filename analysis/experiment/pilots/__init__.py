"""Pilots: short simulations that tell a run where to look, when no exact solution can.

They find what K* is measured between (`scale`, with `equilibrium`), then two times that hold t_w
between them (`waiting_time`), and then the range of s (`time_range`, or `aging` with a baseline).
"""
