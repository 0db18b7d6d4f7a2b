//! The mounts on other machines. Their rows are committed with their changes, so the next owner knows which it has.

use super::subjects::{Clients, ClientsMut};
use crate::error::IndexError;
use crate::records::{ClientKey, Counter, SlotKey, SlotRecord};

impl Clients<'_> {
    /// Each one's id and machine.
    pub fn all(self) -> Result<Vec<(u64, String)>, IndexError> {
        self.txn.all::<ClientKey>(None).map(|row| row.map(|(key, machine)| (key.client, machine))).collect()
    }

    pub fn slots(self, client: u64) -> Result<Vec<(u16, SlotRecord)>, IndexError> {
        self.txn.under::<SlotKey>(&client).map(|row| row.map(|(key, record)| (key.slot, record))).collect()
    }
}

impl ClientsMut<'_, '_> {
    pub fn add(&mut self, client: u64, machine: &str) {
        self.txn.put(&ClientKey { client }, &machine.to_owned());
    }

    /// Leaves its slots, for a client that no other owner need wait for unless it is added again.
    pub fn unlist(&mut self, client: u64) {
        self.txn.delete(&ClientKey { client });
    }

    pub fn remove(&mut self, client: u64) -> Result<(), IndexError> {
        self.unlist(client);
        self.txn.delete_all::<SlotKey>(Some(&client))
    }

    /// Deletes the slots of the clients that are not listed.
    pub fn remove_unlisted(&mut self) -> Result<(), IndexError> {
        for (key, _) in self.txn.all::<SlotKey>(None).collect::<Result<Vec<_>, _>>()? {
            if self.txn.get(&ClientKey { client: key.client })?.is_none() {
                self.txn.delete(&key);
            }
        }
        Ok(())
    }

    pub fn note_change(&mut self, client: u64, slot: u16, record: SlotRecord) {
        self.txn.put(&SlotKey { client, slot }, &record);
    }

    /// Skips the numbers that clients may have been given and no commit knows of, or goes back to one of those for as
    /// long as its change is made again.
    pub fn set_last_serial(&mut self, serial: u64) {
        self.txn.set_counter(Counter::LastSerial, serial);
    }
}
