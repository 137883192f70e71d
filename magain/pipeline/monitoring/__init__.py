"""Light curves from many large files, read a few at a time. This is the command line's engine."""
