"""Noticing what float32 would lose, and searching in float64 instead."""
