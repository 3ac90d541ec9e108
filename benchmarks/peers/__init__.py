"""These benchmarks compare Wearcast's speed and answers with those of other libraries."""
