use std::io::Read;

use tempfile::TempDir;

use super::*;
use crate::error::Error;
use crate::id::Link;
use crate::message::{Label, MAX_SEQ, PART_BYTES, Position, Span};
use crate::name::NodeName;
use crate::sequencer::{Direction, Ledger};

const ALL: Span = Span { first: 1, last: MAX_SEQ };

fn store() -> (TempDir, Store, NodeName) {
    let (folder, name): (_, NodeName) = (tempfile::tempdir().unwrap(), "BB".parse().unwrap());
    let store = Store::open(folder.path()).unwrap();
    store.save_partner(&Partner::new(name.clone(), "a/b".parse().unwrap(), "a/c".parse().unwrap(), 0)).unwrap();
    (folder, store, name)
}

fn send(store: &Store, name: &NodeName, body: &[u8]) -> u64 {
    store.send(name, body, Error::new).unwrap()
}

fn read(store: &Store, name: &NodeName, seq: u64) -> Result<Vec<u8>, Damaged> {
    let (label, mut body) = (store.message(name, Direction::Out, seq).unwrap().unwrap().label, Vec::new());
    let sink = |data: &[u8]| {
        body.extend_from_slice(data);
        Ok(())
    };
    store.read_message(name, Direction::Out, label, sink).unwrap().map(|()| body)
}

fn parts(store: &Store) -> u64 {
    store.get("SELECT count(*) FROM part", ()).unwrap().unwrap()
}

#[test]
fn messages_of_every_size_read_back_after_reopening() {
    let (folder, store, name) = store();
    let sizes = [0, 1, PART_BYTES, PART_BYTES + 1, 16 * PART_BYTES, 16 * PART_BYTES + 1];
    let noise = Vec::from_iter((0..251).map(|byte| byte as u8)).repeat(17 * PART_BYTES / 251);
    assert_eq!(sizes.map(|size| send(&store, &name, &noise[..size])), [1, 2, 3, 4, 5, 6]);
    let store = Store::open(folder.path()).unwrap();
    assert!((1..).zip(sizes).all(|(seq, size)| read(&store, &name, seq).unwrap() == noise[..size]));
    assert_eq!((store.retire(&name, Direction::Out, 6).unwrap(), parts(&store)), (6, 0));
    let pages = || store.get::<u64>("PRAGMA page_count", ()).unwrap().unwrap();
    let before = pages();
    store.shrink().unwrap();
    assert!(pages() < before / 20);
}

#[test]
fn a_changed_or_missing_part_is_noticed() {
    let (_folder, store, name) = store();
    send(&store, &name, b"pay 100");
    send(&store, &name, &vec![7; 2 * PART_BYTES]);
    store.run("UPDATE message SET body = CAST('pay 900' AS BLOB) WHERE seq = 1", ()).unwrap();
    store.run("DELETE FROM part WHERE position = 1", ()).unwrap();
    assert!(read(&store, &name, 1).is_err() && read(&store, &name, 2).is_err());
}

#[test]
fn a_full_disk_takes_no_number_and_leaves_no_parts() {
    let (_folder, store, name) = store();
    store.get::<u64>("PRAGMA max_page_count = 1500", ()).unwrap();
    let error = store.send(&name, std::io::repeat(1).take(20 << 20), Error::new).unwrap_err();
    assert_eq!(error.to_string(), "cannot write ecs.db: the disk is full; free some space");
    assert_eq!((parts(&store), send(&store, &name, b"small")), (0, 1));
}

#[test]
fn a_damaged_or_newer_database_is_never_taken_for_an_empty_one() {
    let (folder, store, _) = store();
    store.connection.execute_batch("PRAGMA user_version = 2").unwrap();
    drop(store);
    let complaint = || Store::open(folder.path()).unwrap_err().to_string();
    assert!(complaint().contains("has format 2"));
    for bytes in [&[][..], &[b'x'; 9000]] {
        std::fs::write(folder.path().join(FILE_NAME), bytes).unwrap();
        assert!(complaint().contains("ecs.db is damaged"), "{}", complaint());
    }
}

#[test]
fn renumbering_keeps_order_and_bytes_and_mends_the_chain() {
    let (_folder, store, name) = store();
    (1..=4).for_each(|number| _ = send(&store, &name, &[number]));
    let (mut counters, onto) = (store.partner(&name).unwrap().counters, Position { seq: 2, link: Link(99) });
    let last = StoreLedger { store: &store, node: &name, counters: &mut counters }.renumber(1, onto).unwrap();
    let labels: Vec<Label> = store.messages(&name, Direction::Out, ALL).map(|message| message.unwrap().label).collect();
    let bodies: Vec<_> = labels.iter().map(|label| (label.seq, read(&store, &name, label.seq).unwrap()[0])).collect();
    assert_eq!(bodies, [(1, 1), (3, 2), (4, 3), (5, 4)]);
    assert_eq!([labels[1].base(), labels[2].base(), labels[3].position()], [onto, labels[1].position(), last]);
}

#[test]
fn only_the_parts_of_unfinished_messages_are_swept() {
    let (_folder, store, name) = store();
    send(&store, &name, &vec![1; PART_BYTES + 1]);
    store.put_piece(&name, store.upload(&name, Some("begun")).unwrap(), 0, &vec![2; PART_BYTES]).unwrap();
    store.sweep_parts(0).unwrap();
    assert_eq!(parts(&store), 3);
    store.sweep_parts(MAX_SEQ).unwrap();
    assert!(parts(&store) == 2 && read(&store, &name, 1).is_ok());
}

#[test]
fn trash_keeps_its_latest_and_unknown_nodes_cannot_fill_the_disk() {
    let (_folder, store, name) = store();
    let letter = DeadLetter::new(name, None, "");
    let fill = |letter_box, times, body: &[u8]| {
        store
            .write(|| Ok((0..times).filter(|_| store.add_dead_letter(letter_box, &letter, body).unwrap()).count()))
            .unwrap()
    };
    fill(DeadLetterBox::Trash, 1005, b"x");
    let trash = store.dead_letters(DeadLetterBox::Trash).unwrap();
    assert_eq!((trash.len(), trash[0].slot), (1000, 6));
    assert_eq!(fill(DeadLetterBox::UnknownNodes, 34, &vec![0; 2 << 20]), 32);
}

#[test]
fn any_changed_number_of_a_partner_is_repaired_and_two_are_refused() {
    let (_folder, store, name) = store();
    let partner = store.partner(&name).unwrap();
    let numbers = "SELECT name FROM pragma_table_info(?) WHERE type LIKE 'INT%' OR name = 'checksum'";
    for table in ["partner", "partner_copy"] {
        let columns: Vec<String> = store.all(numbers, [table], |row| row.get(0)).unwrap();
        assert!(columns.len() >= 17);
        for column in columns {
            store.run(&format!("UPDATE {table} SET {column} = ({column} | 4) - ({column} & 4)"), ()).unwrap();
            assert_eq!(store.partner(&name).unwrap(), partner, "{table}.{column}");
            assert_eq!(store.repair_partners().unwrap(), std::slice::from_ref(&name), "{table}.{column}");
            assert!(store.repair_partners().unwrap().is_empty());
        }
    }
    store.connection.execute_batch("UPDATE partner SET processed = 1; UPDATE partner_copy SET in_seq = 1").unwrap();
    assert!(store.partners().unwrap_err().to_string().contains("ecs.db is damaged"));
}

#[test]
fn a_database_without_copies_gains_them_and_stays_usable_by_a_program_that_makes_none() {
    let (folder, mut old, name) = store();
    let remove_copies = "DROP TRIGGER partner_written; DROP TRIGGER partner_deleted; DROP TABLE partner_copy";
    old.connection.execute_batch(remove_copies).unwrap();
    old.has_copies = false;
    send(&old, &name, b"one");
    let new = Store::open(folder.path()).unwrap();
    assert!(new.repair_partners().unwrap().is_empty());
    assert_eq!(new.get("SELECT out_seq FROM partner_copy", ()).unwrap(), Some(1));
    assert_eq!(send(&old, &name, b"two"), 2);
    assert!(new.repair_partners().unwrap().is_empty());
    assert_eq!((send(&new, &name, b"three"), read(&new, &name, 1).unwrap()), (3, b"one".to_vec()));
    old.delete_partner(&name).unwrap();
    assert!(new.partners().unwrap().is_empty());
}

#[test]
fn a_log_is_not_applied_to_a_new_or_a_restored_database() {
    let (folder, store, name) = store();
    let (database, wal) = (folder.path().join(FILE_NAME), folder.path().join(file::WAL_NAME));
    store.shrink().unwrap();
    let backup = std::fs::read(&database).unwrap();
    (0..10).for_each(|_| _ = send(&store, &name, &[1; 20_000]));
    store.shrink().unwrap();
    send(&store, &name, b"last");
    let log = std::fs::read(&wal).unwrap();
    std::fs::remove_file(&database).unwrap();
    assert!(store.send(&name, &b"x"[..], Error::new).unwrap_err().to_string().contains("removed or replaced"));
    drop(store);

    let complaint = || Store::open(folder.path()).unwrap_err().to_string();
    std::fs::write(&wal, log).unwrap();
    assert!(complaint().contains("is missing, but its log is there"));
    std::fs::write(&database, &backup).unwrap();
    assert!(complaint().contains("if it was restored on its own, remove ecs.db-wal"), "{}", complaint());
    std::fs::remove_file(&wal).unwrap();
    assert_eq!(send(&Store::open(folder.path()).unwrap(), &name, b"first"), 1);
}

#[test]
fn a_message_that_its_index_hides_is_noticed() {
    let (folder, store, name) = store();
    (1..=3).for_each(|number| _ = send(&store, &name, &[number]));
    store.check_index().unwrap();
    let page: usize =
        store.get("SELECT rootpage FROM sqlite_schema WHERE name = 'message_by_seq'", ()).unwrap().unwrap();
    drop(store);
    let mut bytes = std::fs::read(folder.path().join(FILE_NAME)).unwrap();
    let index = &mut bytes[(page - 1) * 8192..page * 8192];
    let entry = index.windows(3).position(|bytes| bytes == b"BB\x02").unwrap();
    index[entry + 2] ^= 4;
    std::fs::write(folder.path().join(FILE_NAME), bytes).unwrap();
    assert!(Store::open(folder.path()).unwrap().check_index().unwrap_err().to_string().contains("ecs.db is damaged"));
}

#[test]
fn a_gap_is_a_lost_message_unless_it_was_allowed() {
    let (folder, store, name) = store();
    for seq in [1, 4, 8] {
        let label = Label::after(Position { seq: seq - 1, link: Link::ANY }, crate::id::MessageId(seq), 0);
        store.put_message(&name, Direction::In, label, None, Some((0, b""))).unwrap();
    }
    let next = |store: &Store, first| {
        let next = store.next_due(&name, Span { first, last: 9 }).unwrap();
        next.map(|next| next.map(|next| next.label.seq)).map_err(|Damaged(label)| label.seq)
    };
    assert_eq!([1, 2, 9, 10].map(|first| next(&store, first)), [Ok(Some(1)), Err(2), Err(9), Ok(None)]);
    store.allow_gaps(&name, Span { first: 2, last: 6 }).unwrap();
    assert_eq!([2, 3, 5].map(|first| next(&store, first)), [Ok(Some(4)), Ok(Some(4)), Err(7)]);
    assert_eq!(store.received_link(&name, 3).unwrap(), None);

    // The gaps in an older program's database are all taken as meant.
    let older = "DROP TRIGGER partner_written; DROP TRIGGER partner_deleted; DROP TABLE partner_copy";
    store.connection.execute_batch(&format!("{older}; UPDATE partner SET in_seq = 9")).unwrap();
    let store = Store::open(folder.path()).unwrap();
    assert_eq!([5, 9].map(|first| next(&store, first)), [Ok(Some(8)), Ok(None)]);
}

#[test]
fn the_log_beside_an_emptied_database_is_kept() {
    let folder = tempfile::tempdir().unwrap();
    let [database, log] = ["ecs.db", "ecs.db-wal"].map(|name| folder.path().join(name));
    std::fs::write(database, "").and_then(|()| std::fs::write(&log, "messages")).unwrap();
    assert!(Store::open(folder.path()).is_err() && log.exists());
}
