"""Light curves from many large files, read one at a time. This is the command line's engine."""
