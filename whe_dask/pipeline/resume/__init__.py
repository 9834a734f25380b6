"""What lets an interrupted job continue: its work folder, journal and lock."""
