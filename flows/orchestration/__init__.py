"""Locks, servers, schedules and several processes."""
