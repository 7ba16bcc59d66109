"""Joint distributions other than NORTA's, each a dependence and the function that builds it."""
