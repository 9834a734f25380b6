"""What earlier releases wrote: their records, and whether their results are right."""
