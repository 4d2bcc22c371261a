"""From audio files to mel power, for both applications. It needs the extra `speaker`."""
