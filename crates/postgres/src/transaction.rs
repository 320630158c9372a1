//! What stands in for transactions. Every write takes effect at once, so a block only keeps count of them, and fails a
//! rollback that would have to undo one. Settings are undone as in PostgreSQL.

use std::sync::Arc;

use meander_sql::{Assignment, Caller};
use pgwire::messages::response::TransactionStatus;

use crate::error::{Result, refusal};

const MOST_SAVEPOINTS: usize = 1000;

pub struct Transaction {
    pub caller: Arc<Caller>,
    /// As the session began, and as it will be after a commit.
    initial: Arc<Caller>,
    lasting: Arc<Caller>,
    /// The first is where the block began. With none there is no block.
    savepoints: Vec<Savepoint>,
    has_failed: bool,
    /// The statements that have written since the block began, or else since the request did.
    writes: u64,
}

struct Savepoint {
    name: String,
    writes: u64,
    caller: Arc<Caller>,
    lasting: Arc<Caller>,
}

fn assigned(caller: &Arc<Caller>, assignments: &[Assignment]) -> Result<Arc<Caller>> {
    let mut caller = caller.clone();
    assignments.iter().try_for_each(|(name, value)| Arc::make_mut(&mut caller).set(name, value.as_deref()))?;
    Ok(caller)
}

fn check_undone(writes: u64) -> Result<()> {
    let which = match writes {
        0 => return Ok(()),
        1 => "1 statement has".into(),
        _ => format!("{writes} statements have"),
    };
    let advice = "Each statement takes effect as it runs. Undo the writes with statements of your own.";
    Err(refusal(
        "0A000",
        format!("cannot roll back: Meander has no transactions, and what {which} written stays\n{advice}"),
    ))
}

impl Transaction {
    pub fn new(caller: Caller) -> Self {
        let caller = Arc::new(caller);
        Self {
            initial: caller.clone(),
            lasting: caller.clone(),
            caller,
            savepoints: Vec::new(),
            has_failed: false,
            writes: 0,
        }
    }

    pub fn is_open(&self) -> bool {
        !self.savepoints.is_empty()
    }

    pub fn end_request(&mut self) -> TransactionStatus {
        if self.is_open() {
            return if self.has_failed { TransactionStatus::Error } else { TransactionStatus::Transaction };
        }
        self.close();
        TransactionStatus::Idle
    }

    /// Gives what the client must be told besides, since PostgreSQL would now undo the request's writes.
    pub fn fail(&mut self) -> Option<&'static str> {
        self.has_failed = self.is_open();
        (self.writes > 0).then_some("What was written before this error stays written: Meander has no transactions.")
    }

    pub fn check_usable(&self) -> Result<()> {
        match self.has_failed {
            true => {
                Err(refusal("25P02", "current transaction is aborted, commands ignored until end of transaction block"))
            }
            false => Ok(()),
        }
    }

    pub fn check_writable(&self) -> Result<()> {
        if self.caller.is_read_only() {
            Err(refusal("25006", "cannot write in a read-only transaction"))
        } else {
            Ok(())
        }
    }

    pub fn note_write(&mut self) {
        self.writes += 1;
    }

    pub fn set(&mut self, assignments: &[Assignment], is_local: bool) -> Result<()> {
        self.caller = assigned(&self.caller, assignments)?;
        if !is_local {
            self.lasting = assigned(&self.lasting, assignments)?;
        }
        Ok(())
    }

    pub fn reset_all(&mut self) {
        (self.caller, self.lasting) = (self.initial.clone(), self.initial.clone());
    }

    pub fn begin(&mut self, assignments: &[Assignment]) -> Result<()> {
        self.set(assignments, true)?;
        if !self.is_open() {
            self.push(String::new(), 0);
        }
        Ok(())
    }

    fn push(&mut self, name: String, writes: u64) {
        self.savepoints.push(Savepoint { name, writes, caller: self.caller.clone(), lasting: self.lasting.clone() });
    }

    fn close(&mut self) {
        self.savepoints.clear();
        (self.caller, self.has_failed, self.writes) = (self.lasting.clone(), false, 0);
    }

    /// Gives its tag. That of a block which has failed is a rollback.
    pub fn commit(&mut self) -> Result<&'static str> {
        if self.has_failed {
            return self.roll_back().map(|()| "ROLLBACK");
        }
        self.close();
        Ok("COMMIT")
    }

    /// The block ends even if this fails.
    pub fn roll_back(&mut self) -> Result<()> {
        let writes = self.writes;
        if let Some(start) = self.savepoints.first() {
            self.lasting = start.lasting.clone();
        }
        self.close();
        check_undone(writes)
    }

    pub fn save(&mut self, name: &str) -> Result<()> {
        match self.savepoints.len() {
            0 => return Err(refusal("25P01", "SAVEPOINT can only be used in transaction blocks")),
            MOST_SAVEPOINTS.. => {
                return Err(refusal("54000", format!("a transaction can have at most {MOST_SAVEPOINTS} savepoints")));
            }
            _ => self.push(name.chars().take(63).collect(), self.writes),
        }
        Ok(())
    }

    fn position(&self, name: &str) -> Result<usize> {
        let found =
            self.savepoints.iter().rposition(|own| own.name.chars().eq(name.chars().take(63))).filter(|at| *at > 0);
        found.ok_or_else(|| refusal("3B001", format!("savepoint {name:?} does not exist")))
    }

    pub fn release(&mut self, name: &str) -> Result<()> {
        self.position(name).map(|at| self.savepoints.truncate(at))
    }

    pub fn roll_back_to(&mut self, name: &str) -> Result<()> {
        let at = self.position(name)?;
        let Savepoint { writes, caller, lasting, .. } = &self.savepoints[at];
        check_undone(self.writes - writes)?;
        (self.caller, self.lasting, self.has_failed) = (caller.clone(), lasting.clone(), false);
        self.savepoints.truncate(at + 1);
        Ok(())
    }
}
