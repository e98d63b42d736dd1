//! A check-and-set loop: a transfer is tried again for as long as another client gets in its way.

use kermes_multi::{KeyState, Transaction, Watches};

const CLIENT: u32 = 1;

fn main() {
    let (mut watches, mut balance) = (Watches::default(), 100);
    let mut other_deposits = vec![5, 20];
    loop {
        watches.watch(CLIENT, 0, b"balance", KeyState::Alive);
        let mut transaction = Transaction::<i32, u8>::default();
        transaction.queue(balance - 30, 0, 0);
        println!("WATCH balance; GET balance gives {balance}; MULTI; SET balance {}", balance - 30);

        if let Some(deposit) = other_deposits.pop() {
            balance += deposit;
            watches.key_changed(0, b"balance");
            println!("    another client: INCRBY balance {deposit}");
        }

        let must_abort = watches.must_abort(CLIENT, |_, _| KeyState::Alive);
        watches.unwatch_all(CLIENT);
        if !must_abort {
            return println!("EXEC sets the balance to {}", transaction.commands()[0]);
        }
        println!("EXEC gives nil");
    }
}
