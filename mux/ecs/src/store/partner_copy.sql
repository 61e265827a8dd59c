-- A second copy of each partner's row, with a checksum, from which a damaged row is repaired. It is added to a
-- database that lacks it. A program that does not know this table can still use the database: when it writes a row,
-- the triggers delete the copy that would be out of date.
CREATE TABLE IF NOT EXISTS partner_copy AS SELECT *, 0 AS checksum FROM partner WHERE false;

CREATE TRIGGER IF NOT EXISTS partner_written AFTER INSERT ON partner
BEGIN DELETE FROM partner_copy WHERE node = NEW.node; END;

CREATE TRIGGER IF NOT EXISTS partner_deleted AFTER DELETE ON partner
BEGIN DELETE FROM partner_copy WHERE node = OLD.node; END;
