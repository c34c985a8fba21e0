"""What every model shares: errors, input checks, results, limits and batch means."""
