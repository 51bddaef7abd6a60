//! The tree of [`super::tracked`] in `salsa`.

use salsa::{Database, DatabaseImpl, Setter};

use super::tracked::{CELLS, FIRST_LEAF, Tree};
use super::*;

/// Each cell is an input, so that no key has to be interned.
#[salsa::input]
struct Node {
    #[returns(copy)]
    number: u64,
    #[returns(copy)]
    children: Option<(Node, Node)>,
}

#[salsa::tracked(returns(copy))]
fn value(db: &dyn Database, node: Node) -> u64 {
    count_run();
    node.children(db).map_or_else(|| node.number(db), |(a, b)| value(db, a) + value(db, b))
}

/// The index of a cell's node. The last cell comes first, because a node is made after its
/// children.
fn place(cell: u64) -> usize {
    (CELLS - 1 - cell) as usize
}

fn build() -> (DatabaseImpl, Vec<Node>) {
    let (db, mut nodes) = (DatabaseImpl::default(), Vec::with_capacity(CELLS as usize));
    for cell in (0..CELLS).rev() {
        let child = |offset| nodes[place(2 * cell + offset)];
        let children = (cell < FIRST_LEAF).then(|| (child(1), child(2)));
        nodes.push(Node::new(&db, 0, children));
    }
    (db, nodes)
}

pub fn tree() -> Contestant<Tree> {
    thread_local!(static SHEET: RefCell<(DatabaseImpl, Vec<Node>)> = RefCell::new(build()));

    let root = || SHEET.with_borrow(|(db, nodes)| value(db, nodes[place(0)]));
    let set = |cell, new| {
        SHEET.with_borrow_mut(|(db, nodes)| nodes[place(cell)].set_number(db).to(new));
    };
    peer("salsa", Tree { root, set })
}
