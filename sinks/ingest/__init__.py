"""Reading results from Kafka, into memory and into Redis."""
