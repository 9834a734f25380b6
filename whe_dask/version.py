"""The versions of the package and of what it stores."""

VERSION = "0.1.0"

# Of the record in every result, of batch reports and of work folders. Raise it only together with a migration.
FORMAT_VERSION = 1
