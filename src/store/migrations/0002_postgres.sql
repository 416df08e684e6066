-- As for the tables of format 1. The log reads the start of a payload's data, which is cheap only if it is not compressed.
ALTER TABLE payloads
    ALTER data SET STORAGE EXTERNAL,
    SET (toast_tuple_target = 8000, autovacuum_vacuum_scale_factor = 0, autovacuum_vacuum_threshold = 1000, autovacuum_vacuum_cost_delay = 0);
ALTER TABLE holds SET (fillfactor = 50, autovacuum_vacuum_scale_factor = 0, autovacuum_vacuum_threshold = 10000);
ALTER TABLE accounts SET (fillfactor = 20, autovacuum_vacuum_scale_factor = 0);
ALTER TABLE parcels ALTER entries SET STORAGE EXTERNAL;
