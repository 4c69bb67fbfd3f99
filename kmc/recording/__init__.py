"""What is recorded, apart from what moves."""
