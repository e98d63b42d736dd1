//! A tiny server with transactions. It shows the queue and the watch after each command, through
//! each way that a transaction can end.

use std::collections::BTreeMap;

use kermes_multi::{KeyState, Transaction, Watches};

type Text = &'static str;

#[derive(Default)]
struct Bank {
    values: BTreeMap<Text, String>,
    /// The queue of each client that has sent `MULTI`.
    transactions: BTreeMap<Text, Transaction<Text, u8>>,
    watches: Watches<Text>,
}

impl Bank {
    /// Refuses a request, queues it or runs it, as `processCommand` does.
    fn process(&mut self, client: Text, request: Text) -> String {
        let words: Vec<_> = request.split(' ').collect();
        match (&words[..], self.transactions.get_mut(client)) {
            (["MULTI"], None) => {
                self.transactions.insert(client, Transaction::default());
                "OK".into()
            }
            (["WATCH", key], None) => {
                self.watches.watch(client, 0, key.as_bytes(), KeyState::Alive);
                "OK".into()
            }
            (["EXEC"], Some(_)) => self.exec(client),
            (["GET", _] | ["SET" | "INCRBY", _, _], None) => self.run(request),
            (["GET", _] | ["SET" | "INCRBY", _, _], Some(transaction)) => {
                transaction.queue(request, 0, request.len());
                "QUEUED".into()
            }
            (_, transaction) => {
                if let Some(transaction) = transaction {
                    transaction.doom();
                }
                "ERR unknown command".into()
            }
        }
    }

    fn exec(&mut self, client: Text) -> String {
        let transaction = self.transactions.remove(client).unwrap_or_default();
        let has_changed = self.watches.must_abort(client, |_, _| KeyState::Alive);
        self.watches.unwatch_all(client);
        if transaction.is_doomed() {
            "EXECABORT".into()
        } else if has_changed {
            "nil".into()
        } else {
            let replies: Vec<_> = transaction.commands().iter().map(|it| self.run(it)).collect();
            format!("[{}]", replies.join(", "))
        }
    }

    fn run(&mut self, request: Text) -> String {
        let words: Vec<_> = request.split(' ').collect();
        let (key, old) = (words[1], self.values.get(words[1]).map_or("0", String::as_str));
        let (new, reply) = match words[..] {
            ["SET", _, value] => (value.to_string(), "OK".into()),
            ["INCRBY", _, amount] => match (old.parse::<i64>(), amount.parse::<i64>()) {
                (Ok(old), Ok(amount)) => ((old + amount).to_string(), (old + amount).to_string()),
                _ => return "ERR not an integer".into(),
            },
            _ => return old.into(),
        };
        self.values.insert(key, new);
        self.watches.key_changed(0, key.as_bytes());
        reply
    }

    /// What the server holds for a client.
    fn state_of(&self, client: Text) -> String {
        let mut parts = Vec::new();
        if self.watches.is_tripped(client) {
            parts.push("watch tripped".into());
        } else if self.watches.bytes_of(client) > 0 {
            parts.push("watching".into());
        }
        if let Some(transaction) = self.transactions.get(client) {
            parts.push(format!("queue [{}]", transaction.commands().join(", ")));
            if transaction.is_doomed() {
                parts.push("doomed".into());
            }
        }
        parts.join("; ")
    }

    /// Each line of `script` is a client, a colon and a request.
    fn play(&mut self, title: &str, script: &[Text]) {
        println!("\n{title}");
        for line in script {
            let (client, request) = line.split_once(": ").expect("a client and a request");
            let reply = self.process(client, request);
            let row = format!("  {line:<26}{reply:<26}{}", self.state_of("ann"));
            println!("{}", row.trim_end());
        }
    }
}

fn main() {
    println!("  {:<26}{:<26}what the server holds for ann", "request", "reply");
    let mut bank = Bank::default();
    bank.play(
        "Nothing runs until EXEC, so bob sees all of the transfer or none of it.",
        &[
            "ann: SET cash 100",
            "ann: MULTI",
            "ann: INCRBY cash -30",
            "bob: GET cash",
            "ann: INCRBY savings 30",
            "ann: EXEC",
        ],
    );
    bank.play(
        "Ann doubles what she has read. Bob's write trips her watch, so his deposit is not lost.",
        &[
            "ann: WATCH cash",
            "ann: GET cash",
            "bob: INCRBY cash 5",
            "ann: MULTI",
            "ann: SET cash 140",
            "ann: EXEC",
        ],
    );
    bank.play(
        "She tries again.",
        &["ann: WATCH cash", "ann: GET cash", "ann: MULTI", "ann: SET cash 150", "ann: EXEC"],
    );
    bank.play(
        "A command that is refused dooms the whole transaction.",
        &[
            "ann: MULTI",
            "ann: INCRBY cash -30",
            "ann: INCRYB savings 30",
            "ann: EXEC",
            "ann: GET cash",
        ],
    );
    bank.play(
        "One that fails as it runs does not, and nothing is rolled back.",
        &[
            "ann: MULTI",
            "ann: INCRBY cash -30",
            "ann: INCRBY savings ten",
            "ann: EXEC",
            "ann: GET cash",
        ],
    );
}
