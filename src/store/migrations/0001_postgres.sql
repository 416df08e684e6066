-- Rows here live for milliseconds. Compressing them is wasted work, and vacuuming by a share of the table comes too late.
ALTER TABLE queues
    ALTER state SET STORAGE EXTERNAL,
    ALTER claims SET STORAGE EXTERNAL,
    SET (fillfactor = 20, toast_tuple_target = 8000, autovacuum_vacuum_scale_factor = 0);
ALTER TABLE deliveries
    ALTER event SET STORAGE EXTERNAL,
    SET (toast_tuple_target = 8000, autovacuum_vacuum_scale_factor = 0, autovacuum_vacuum_threshold = 10000, autovacuum_vacuum_cost_delay = 0);
ALTER TABLE attempts
    ALTER record SET STORAGE EXTERNAL,
    SET (toast_tuple_target = 8000, autovacuum_vacuum_scale_factor = 0, autovacuum_vacuum_threshold = 10000, autovacuum_vacuum_cost_delay = 0);
