-- The database's own enums, domains and ranges. The driver splits an array only if it knows the type of its items.
SELECT typname::text, oid, typarray
FROM pg_catalog.pg_type
WHERE typtype IN ('e', 'd', 'r') AND typarray <> 0 AND typnamespace <> 'pg_catalog'::regnamespace
