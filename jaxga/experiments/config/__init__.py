"""From the notation of configs and the command line to problems, algorithms and rules."""
