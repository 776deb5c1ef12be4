"""Long jobs: their budget, their progress, their record, and sharing them over a cluster."""
