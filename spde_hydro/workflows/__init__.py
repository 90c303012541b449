"""What the commands do, from the user's files to a folder of results. Each is one public call."""
