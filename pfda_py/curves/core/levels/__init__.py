"""A second level: subjects in clusters, which share the first set of scores."""
