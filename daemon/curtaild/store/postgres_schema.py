"""The tables in PostgreSQL, which hold just what SQLite's do, and the views that are meant for people's own SQL."""

FIRST_FORMAT = 4

LEASE = """
CREATE TABLE IF NOT EXISTS lease (
    only_row boolean PRIMARY KEY DEFAULT true CHECK (only_row),
    holder text NOT NULL, name text NOT NULL, epoch bigint NOT NULL, expires timestamptz NOT NULL);
INSERT INTO lease VALUES (true, '', '', 0, '-infinity') ON CONFLICT DO NOTHING;
CREATE TABLE IF NOT EXISTS format (version integer NOT NULL);
CREATE OR REPLACE FUNCTION fence(own bigint) RETURNS void LANGUAGE plpgsql SET search_path FROM CURRENT AS $$
BEGIN
    IF NOT EXISTS (SELECT FROM lease WHERE epoch = own AND expires > clock_timestamp()) THEN
        RAISE EXCEPTION 'this daemon no longer holds the lease' USING ERRCODE = 'CT001';
    END IF;
END $$;
"""

# Entry N takes format FIRST_FORMAT + N - 1 to the next. Keep them in step with those for SQLite.
MIGRATIONS = (
    """
CREATE TABLE documents (kind text, key text, body text NOT NULL, PRIMARY KEY (kind, key));
CREATE TABLE customers (number bigint PRIMARY KEY, name text NOT NULL UNIQUE);
CREATE TABLE strategies (number bigint PRIMARY KEY, name text NOT NULL UNIQUE);
CREATE TABLE events (id text PRIMARY KEY, body text NOT NULL, rowid bigserial);
CREATE TABLE spells (event text PRIMARY KEY, data bytea NOT NULL);
CREATE TABLE commands (customer bigint PRIMARY KEY, seq bigint NOT NULL, event text NOT NULL, reason text NOT NULL,
    strategy text, start bigint, until bigint, expected_kw float8);
CREATE TABLE experience (customer bigint PRIMARY KEY, calls float8, shows float8, misses_in_a_row bigint,
    reference_kw float8, updated bigint);
CREATE TABLE estimates (customer bigint, strategy bigint, factor float8, weight float8,
    PRIMARY KEY (customer, strategy));
CREATE TABLE decisions (number bigserial PRIMARY KEY, time bigint NOT NULL, event text, kind text NOT NULL,
    reason text NOT NULL, figures text NOT NULL);
CREATE INDEX ON decisions (event);
CREATE TABLE journal (number bigserial PRIMARY KEY, data bytea NOT NULL);
CREATE TABLE tiles (layer text, block bigint, slot bigint, data bytea NOT NULL, PRIMARY KEY (layer, block, slot));
CREATE TABLE points (block bigint NOT NULL, slot bigint NOT NULL, data bytea NOT NULL, rowid bigserial);
CREATE INDEX ON points (block, slot);
CREATE TABLE kind_evidence (customer bigint, candidate text, log_odds float8 NOT NULL, chosen bigint NOT NULL,
    PRIMARY KEY (customer, candidate));
CREATE TABLE tile_stamps (block bigint, run bigint, stamp bigint NOT NULL, PRIMARY KEY (block, run));
CREATE TABLE settled (event text PRIMARY KEY, data bytea NOT NULL);

-- Readings hardly compress, and the views read these others a record at a time.
ALTER TABLE tiles ALTER data SET STORAGE PLAIN;
ALTER TABLE journal ALTER data SET STORAGE EXTERNAL;
ALTER TABLE points ALTER data SET STORAGE EXTERNAL;
ALTER TABLE spells ALTER data SET STORAGE EXTERNAL;
ALTER TABLE settled ALTER data SET STORAGE EXTERNAL;

-- Packed records are little-endian.
CREATE FUNCTION int4_at(data bytea, at integer) RETURNS integer LANGUAGE sql IMMUTABLE AS $$
    SELECT get_byte(data, at) | (get_byte(data, at + 1) << 8) | (get_byte(data, at + 2) << 16)
        | (get_byte(data, at + 3) << 24) $$;
CREATE FUNCTION int8_at(data bytea, at integer) RETURNS bigint LANGUAGE sql IMMUTABLE SET search_path FROM CURRENT AS $$
    SELECT (int4_at(data, at + 4)::bigint << 32) | (int4_at(data, at)::bigint & 4294967295) $$;
CREATE FUNCTION float4_of(bits integer) RETURNS float8 LANGUAGE sql IMMUTABLE AS $$
    SELECT CASE WHEN (bits >> 23) & 255 = 0 THEN 0
        ELSE sign(bits) * (1 + (bits & 8388607) / 8388608::float8) * 2::float8 ^ (((bits >> 23) & 255) - 127) END $$;

-- PostgreSQL's JSON has no NUL.
CREATE FUNCTION json_of(body text) RETURNS json LANGUAGE sql IMMUTABLE AS $$
    SELECT replace(body, chr(92) || 'u0000', chr(92) || 'u2400')::json $$;

CREATE VIEW event_log AS
SELECT id AS event, own->>'state' AS state,
    to_timestamp((own->>'start')::bigint) AS starts, to_timestamp((own->>'end')::bigint) AS ends,
    (own#>>'{trigger,revision}')::bigint AS revision, (own#>>'{trigger,priority}')::bigint AS priority,
    own#>>'{trigger,group}' AS customer_group, own#>>'{trigger,limit_kw}' IS NOT NULL AS is_cap,
    (own#>>'{status,target_kw}')::float8 AS target_kw, (own#>>'{status,delivered_kw}')::float8 AS delivered_kw,
    (own#>>'{status,delivered_kwh}')::float8 AS delivered_kwh, (own#>>'{status,shortfall_kw}')::float8 AS shortfall_kw,
    (own#>>'{status,customers_called}')::bigint AS customers_called, own#>>'{status,reason}' AS reason
FROM events, LATERAL (SELECT json_of(body) AS own) AS parsed;

CREATE VIEW call_log AS
SELECT event, customers.name AS customer, strategies.name AS strategy, to_timestamp(int8_at(own, 8)) AS told,
    to_timestamp(int8_at(own, 16)) AS starts, to_timestamp(int8_at(own, 24)) AS ends,
    round(float4_of(int4_at(own, 32))::numeric, 3) AS expected_kw, get_byte(own, 36) = 1 AS in_force
FROM spells
    CROSS JOIN LATERAL (SELECT substring(data FROM at FOR 37) AS own
        FROM generate_series(1, length(data), 37) AS at OFFSET 0) AS records
    JOIN customers ON customers.number = int4_at(own, 0)
    LEFT JOIN strategies ON strategies.number = int4_at(own, 4);

CREATE VIEW decision_log AS
SELECT number, to_timestamp(time) AS made, event, kind, reason, json_of(figures) AS figures FROM decisions;

CREATE VIEW settlement_log AS
SELECT event, name AS customer, round(int8_at(own, 4) / 1000.0, 3) AS delivered_kwh,
    int4_at(own, 12) AS unmeasured_intervals
FROM settled
    CROSS JOIN LATERAL (SELECT substring(data FROM at FOR 16) AS own
        FROM generate_series(1, length(data), 16) AS at OFFSET 0) AS records
    JOIN customers ON number = int4_at(own, 0);
""",
)
FORMAT = FIRST_FORMAT + len(MIGRATIONS) - 1
