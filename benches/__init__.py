"""Measurements. The Makefile runs each module here, and results go to the build directory."""
