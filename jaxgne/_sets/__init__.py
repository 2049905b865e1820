"""Convex sets and convex terms, each known by its resolvent."""
