"""What is built on solutions: checks, diagnoses and design."""
