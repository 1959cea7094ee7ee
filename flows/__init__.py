"""Prefect tasks and flows, MLflow tracking and the report. Private."""
