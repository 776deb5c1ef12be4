"""Rivers: their parts, how those connect, and the balance of their water."""
