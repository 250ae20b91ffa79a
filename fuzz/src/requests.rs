//! Sound requests of the store's interface, which a served store and a cluster both take.

use bluestore::{Condition, ObjectRequest, Query, ReadRequest, Table, Transaction, WriteRequest};

pub(crate) fn changes() -> Vec<WriteRequest> {
    let [mut first, mut second, mut third] = [(); 3].map(|()| Transaction::new());
    first.create_collection().write("o", 4090, "some data").attr_set("o", "k", "v");
    second.require("o", Condition::MinSize(1)).clone_object("o", "p").omap_set("p", "k", "v");
    third.zero("p", 1, 4092).truncate("p", 4094).rename("p", "q").remove("o");
    let commit = |transaction| WriteRequest::Commit { collection: "new".into(), transaction };
    [first, second, third].map(commit).into()
}

pub(crate) fn reads() -> Vec<ReadRequest> {
    let of_object = [
        ObjectRequest::Stat,
        ObjectRequest::Incarnation,
        ObjectRequest::Read { offset: 1, len: 5000 },
        ObjectRequest::Extents { range: 0..9000, limit: 2 },
        ObjectRequest::Entries { table: Table::Omap, query: Query::all().starting_at("k") },
    ];
    let list = ReadRequest::List { collection: "new".into(), query: Query::all() };
    of_object.into_iter().map(|request| request.of("new", "q")).chain([list]).collect()
}
