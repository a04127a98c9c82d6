"""The convex hull of a committable unit, as rows that linopy or a plain program can take."""
