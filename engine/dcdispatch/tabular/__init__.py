"""Files as people save them, read into plain cells. Profiles and network tables both start here."""
