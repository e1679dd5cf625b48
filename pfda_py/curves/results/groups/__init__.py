"""Do groups differ, when, and by how much: tests, curves by group, features and centiles."""
