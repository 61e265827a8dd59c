-- One row for each partner. The numbers are explained at `Counters` and `Partner`.
CREATE TABLE partner (
    node TEXT PRIMARY KEY,
    addr TEXT NOT NULL,
    addr_r TEXT NOT NULL,
    public_key BLOB,
    revision INTEGER NOT NULL,
    added_at INTEGER NOT NULL,
    in_seq INTEGER NOT NULL,
    in_link INTEGER NOT NULL,
    copied INTEGER NOT NULL,
    processed INTEGER NOT NULL,
    backed_up INTEGER NOT NULL,
    acknowledged INTEGER NOT NULL,
    out_seq INTEGER NOT NULL,
    out_link INTEGER NOT NULL,
    delivered INTEGER NOT NULL,
    ack_seq INTEGER NOT NULL,
    announced INTEGER NOT NULL,
    last_in INTEGER NOT NULL,
    last_out INTEGER NOT NULL,
    missed_at INTEGER NOT NULL,
    resends INTEGER NOT NULL,
    trouble TEXT
) STRICT;

-- Whole messages. An incoming one is in `in` up to its sender's in_seq and in `store` above it, so accepting a
-- message rewrites no row. The body is NULL when the bytes are in `part`.
CREATE TABLE message (
    node TEXT NOT NULL,
    outgoing INTEGER NOT NULL,
    seq INTEGER NOT NULL,
    id INTEGER NOT NULL,
    prev INTEGER NOT NULL,
    length INTEGER NOT NULL,
    time INTEGER NOT NULL,
    token TEXT,
    checksum INTEGER,
    body BLOB
) STRICT;
CREATE UNIQUE INDEX message_by_seq ON message (node, outgoing, seq);
CREATE UNIQUE INDEX message_by_token ON message (node, token) WHERE token IS NOT NULL;
CREATE INDEX message_in_parts ON message (node, outgoing, id) WHERE checksum IS NULL;

-- The parts of large messages, also of those that are not whole yet.
CREATE TABLE part (
    node TEXT NOT NULL,
    outgoing INTEGER NOT NULL,
    id INTEGER NOT NULL,
    position INTEGER NOT NULL,
    time INTEGER NOT NULL,
    checksum INTEGER NOT NULL,
    data BLOB NOT NULL
) STRICT;
CREATE UNIQUE INDEX part_by_id ON part (node, outgoing, id, position);

-- Large messages that mids have begun to hand in.
CREATE TABLE upload (
    node TEXT NOT NULL,
    token TEXT NOT NULL,
    id INTEGER NOT NULL,
    PRIMARY KEY (node, token)
) STRICT, WITHOUT ROWID;

-- The links of messages that have left `in`, from which a restored sender learns what it need not send again.
-- A link of 0 marks the end of a run of numbers that were accepted without their messages.
CREATE TABLE receipt (
    node TEXT NOT NULL,
    seq INTEGER NOT NULL,
    link INTEGER NOT NULL,
    PRIMARY KEY (node, seq)
) STRICT, WITHOUT ROWID;

-- What is outside the sequence: `trash`, `out`, and the part of `store` that came from unknown nodes.
CREATE TABLE aside (
    mailbox TEXT NOT NULL,
    slot INTEGER NOT NULL,
    node TEXT NOT NULL,
    numbers TEXT NOT NULL,
    time INTEGER NOT NULL,
    remark TEXT NOT NULL,
    body BLOB NOT NULL
) STRICT;
CREATE UNIQUE INDEX aside_by_slot ON aside (mailbox, slot);

-- What an administrator has asked the daemon to do.
CREATE TABLE errand (
    node TEXT NOT NULL,
    task TEXT NOT NULL,
    PRIMARY KEY (node, task)
) STRICT, WITHOUT ROWID;
