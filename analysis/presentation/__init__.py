"""What people see: figures, reports, tables and progress. All of it reads only results."""
