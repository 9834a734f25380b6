"""The versions of the package and of what it stores."""

VERSION = "0.5.0"

# Of the record in every result, and of batch reports. Raise it only together with a migration.
FORMAT_VERSION = 1
# Of work folders and of a batch's stamps.
WORK_VERSION = 5
