"""The stages that estimate: plain functions from folders and settings to files."""
