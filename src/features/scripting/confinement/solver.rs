//! Finds every value that each node of a [`Program`] can hold, by applying the steps of the
//! functions that can run until nothing changes.
//!
//! A value that goes where it is not followed has *escaped*, and the worst is assumed of it: a
//! closure is called with anything, a table is changed, and `redis.call` runs any command.

use super::commands::{self, Demand};
use super::program::{FunctionId, Node, Program, Results, Step, Values};
use super::values::{KeyPlaces, Module, Native, Value};
use crate::features::scripting::engine::Dialect;

/// A node that holds more values than this stops telling literals apart.
const LITERALS_MAX: usize = 16;

/// The work that is left for one source, in values visited.
pub struct Budget(pub usize);

/// What the functions that can run may do.
#[derive(Clone, Copy, Default)]
pub struct Findings {
    /// Reach the globals by value, or run code that is not in the source.
    pub is_opaque: bool,
    /// Touch a key that is not derived from a declared one.
    pub may_stray: bool,
    pub may_write: bool,
    /// The declared keys to which a suffix is added to make another key.
    pub suffixed: KeyPlaces,
    pub has_coroutines: bool,
    has_metatables: bool,
    changes_tables: bool,
    loses_shared_table: bool,
    changes_shared_state: bool,
}

impl Findings {
    pub fn keeps_state(&self) -> bool {
        self.is_opaque
            || self.changes_shared_state
            || (self.loses_shared_table && self.changes_tables)
    }
}

/// A function that a library may register.
#[derive(Clone, Copy)]
pub struct Entry<'a> {
    /// `None` if it is computed.
    pub name: Option<&'a [u8]>,
    pub function: FunctionId,
}

#[derive(Clone, Copy, Default)]
struct Status {
    can_run: bool,
    has_escaped: bool,
    runs_at_load: bool,
}

#[derive(Clone)]
pub struct Solver<'a> {
    program: &'a Program<'a>,
    dialect: Dialect,
    values: Vec<Vec<Value<'a>>>,
    statuses: Vec<Status>,
    /// The function whose step is being applied.
    function: FunctionId,
    /// Only a library's top level has run so far.
    is_loading: bool,
    calls_unknown: bool,
    /// An upvalue may have been set by an earlier call, which had other keys.
    pub has_old_upvalues: bool,
    /// The values are final, so commands can be judged and entries listed.
    is_settled: bool,
    has_changed: bool,
    work_left: usize,
    pub findings: Findings,
    pub entries: Vec<Entry<'a>>,
}

impl<'a> Solver<'a> {
    pub fn new(program: &'a Program<'a>, dialect: Dialect) -> Self {
        let mut statuses = vec![Status::default(); program.functions.len()];
        statuses[FunctionId::TOP_LEVEL.0].can_run = true;
        Self {
            program,
            dialect,
            values: vec![Vec::new(); program.node_count],
            statuses,
            function: FunctionId::TOP_LEVEL,
            is_loading: dialect == Dialect::Function,
            calls_unknown: false,
            has_old_upvalues: false,
            is_settled: false,
            has_changed: false,
            work_left: 0,
            findings: Findings::default(),
            entries: Vec::new(),
        }
    }

    /// For a library whose loading has been solved: what follows if these are called.
    pub fn with_calls(&self, entries: impl Iterator<Item = Entry<'a>>) -> Self {
        let mut solver = Self { is_loading: false, ..self.clone() };
        solver.statuses.iter_mut().for_each(|status| status.runs_at_load = status.can_run);
        for Entry { function, .. } in entries {
            solver.statuses[function.0].can_run = true;
            let parameters = &self.program.functions[function.0].parameters;
            for (&parameter, value) in parameters.iter().zip([Value::Keys, Value::Other]) {
                solver.add(parameter, value);
            }
            // The keys would be among its varargs, which are not followed.
            solver.findings.may_stray |=
                parameters.is_empty() && self.program.functions[function.0].has_varargs;
        }
        solver
    }

    /// `None` if the budget runs out.
    pub fn solve(mut self, budget: &mut Budget) -> Option<Self> {
        self.work_left = budget.0.saturating_sub(self.values.len() + self.entries.len());
        (self.is_settled, self.has_changed) = (false, true);
        while std::mem::take(&mut self.has_changed) {
            self.apply_all();
        }
        self.is_settled = true;
        self.apply_all();
        budget.0 = self.work_left;
        (self.work_left > 0).then_some(self)
    }

    fn apply_all(&mut self) {
        for (index, function) in self.program.functions.iter().enumerate() {
            if !self.spend(1) {
                return;
            }
            self.function = FunctionId(index);
            // A library has no metatables as it loads, so nothing is called without a call.
            if self.statuses[index].has_escaped && (self.calls_unknown || !self.is_loading) {
                self.let_run(self.function);
                function.parameters.iter().for_each(|&parameter| self.add_unknown(parameter));
                function.results.iter().for_each(|&result| self.escape_all(result));
            }
            if self.statuses[index].can_run {
                function.steps.iter().for_each(|step| self.apply(step));
            }
        }
    }

    fn spend(&mut self, work: usize) -> bool {
        self.work_left = self.work_left.saturating_sub(work);
        self.work_left > 0
    }

    fn each(&mut self, node: Node, mut visit: impl FnMut(&mut Self, Value<'a>)) {
        if self.spend(1 + self.values[node.0].len()) {
            for index in 0..self.values[node.0].len() {
                visit(self, self.values[node.0][index]);
            }
        }
    }

    fn add(&mut self, node: Node, value: Value<'a>) {
        self.spend(self.values[node.0].len());
        let values = &mut self.values[node.0];
        if !values.contains(&value) {
            if matches!(value, Value::Literal(_)) && values.len() >= LITERALS_MAX {
                return self.add(node, Value::Other);
            }
            values.push(value);
            self.has_changed = true;
        }
    }

    /// What escapes at a library's top level is not noted, so it may come back here.
    fn add_unknown(&mut self, node: Node) {
        self.add(node, Value::Other);
        if self.runs_at_load(self.function) {
            self.add(node, Value::Shared);
        }
    }

    fn copy(&mut self, from: Node, to: Node) {
        self.each(from, |solver, value| solver.add(to, value));
    }

    fn runs_at_load(&self, function: FunctionId) -> bool {
        self.is_loading || self.statuses[function.0].runs_at_load
    }

    fn let_run(&mut self, function: FunctionId) {
        self.has_changed |= !std::mem::replace(&mut self.statuses[function.0].can_run, true);
    }

    fn apply(&mut self, step: &'a Step<'a>) {
        self.spend(1);
        match *step {
            Step::Literal { text, to } => self.add(to, Value::Literal(text)),
            Step::Scalar { to } => self.add(to, Value::Other),
            Step::Varargs { to } | Step::Table { to } => self.add_unknown(to),
            Step::Global { name, to } => {
                let value = self.global(name);
                self.add(to, value);
            }
            Step::Closure { function, to } => self.add(to, Value::Closure(function)),
            Step::Registration { name, callback, to } => {
                self.add(to, Value::Registration { name, callback })
            }
            Step::ReadUpvalue { from, to } if self.has_old_upvalues => {
                self.each(from, |solver, value| match value {
                    Value::Key(_) | Value::Suffixed(_) | Value::Keys => {
                        solver.escape(value);
                        solver.add(to, Value::Other);
                    }
                    _ => solver.add(to, value),
                })
            }
            Step::Copy { from, to } | Step::ReadUpvalue { from, to } => self.copy(from, to),
            Step::WriteUpvalue { owner } => {
                self.findings.changes_shared_state |= self.runs_at_load(owner)
            }
            Step::Index { table, field, to } => self.each(table, |solver, table| match table {
                Value::Keys | Value::Module(_) => solver.each(field, |solver, field| {
                    let name = if let Value::Literal(name) = field { Some(name) } else { None };
                    solver.index(table, name, to)
                }),
                _ => solver.index(table, None, to),
            }),
            Step::Store { table } => self.each(table, Self::store),
            Step::Concat { to, .. } if self.findings.has_metatables => self.add(to, Value::Other),
            Step::Concat { left, to } => self.each(left, |solver, left| match left {
                Value::Key(places) | Value::Suffixed(places) => {
                    solver.add(to, Value::Suffixed(places))
                }
                _ => solver.add(to, Value::Other),
            }),
            Step::Call { callee, ref args, results } => {
                self.each(callee, |solver, callee| solver.call(callee, args, results))
            }
            Step::Operand(_) if !self.findings.has_metatables => {}
            Step::Escape(node) | Step::Operand(node) => self.escape_all(node),
        }
    }

    fn global(&mut self, name: &[u8]) -> Value<'a> {
        let findings = &mut self.findings;
        match name {
            b"KEYS" if self.dialect == Dialect::Eval => return Value::Keys,
            b"redis" => return Value::Module(Module::Redis),
            b"table" => return Value::Module(Module::Table),
            b"cjson" | b"cmsgpack" => return Value::Module(Module::Codec),
            b"pcall" => return Value::Native(Native::Pcall),
            b"unpack" => return Value::Native(Native::Unpack),
            b"pairs" | b"ipairs" => return Value::Native(Native::Pairs),
            b"next" => return Value::Native(Native::Next),
            b"type" | b"tonumber" | b"tostring" => return Value::Native(Native::Reader),
            b"_G" | b"getfenv" | b"setfenv" | b"load" | b"loadstring" => findings.is_opaque = true,
            b"coroutine" => findings.has_coroutines = true,
            b"rawset" => findings.changes_tables = true,
            b"setmetatable" => {
                findings.changes_tables = true;
                self.has_changed |= !std::mem::replace(&mut findings.has_metatables, true);
            }
            _ => {}
        }
        Value::Other
    }

    /// Reads a field, whose name may not be known.
    fn index(&mut self, table: Value<'a>, name: Option<&[u8]>, to: Node) {
        let value = match (table, name) {
            (Value::Keys, _) => Value::Key(name.map_or(KeyPlaces::ALL, KeyPlaces::at)),
            (Value::Module(Module::Redis), Some(b"call" | b"pcall")) => {
                Value::Native(Native::Command)
            }
            (Value::Module(Module::Redis), Some(b"register_function")) => {
                Value::Native(Native::Register)
            }
            (Value::Module(Module::Redis), Some(b"log"))
            | (Value::Module(Module::Table), Some(b"concat" | b"getn" | b"maxn"))
            | (Value::Module(Module::Codec), Some(b"encode" | b"pack")) => {
                Value::Native(Native::Reader)
            }
            (Value::Module(Module::Redis), Some(_)) => Value::Other,
            (Value::Shared, _) => {
                self.add(to, Value::Shared);
                Value::Other
            }
            _ => {
                self.escape(table);
                Value::Other
            }
        };
        self.add(to, value);
    }

    fn store(&mut self, table: Value<'a>) {
        if self.function != FunctionId::TOP_LEVEL {
            self.findings.changes_tables = true;
        }
        self.escape(table);
    }

    fn escape_all(&mut self, node: Node) {
        self.each(node, Self::escape);
    }

    fn escape(&mut self, value: Value<'a>) {
        let findings = &mut self.findings;
        match value {
            Value::Keys => findings.may_stray = true,
            Value::Module(Module::Redis) | Value::Native(Native::Command | Native::Register) => {
                findings.is_opaque = true
            }
            Value::Module(Module::Table) => findings.changes_tables = true,
            Value::Shared => findings.loses_shared_table |= self.function != FunctionId::TOP_LEVEL,
            Value::Closure(function) => {
                let has_escaped = &mut self.statuses[function.0].has_escaped;
                self.has_changed |= !std::mem::replace(has_escaped, true);
            }
            Value::Registration { callback, .. } => {
                self.each(callback, |solver, callback| match callback {
                    // It could be the table itself.
                    Value::Registration { .. } => solver.findings.is_opaque = true,
                    _ => solver.escape(callback),
                })
            }
            _ => {}
        }
    }

    fn call(&mut self, callee: Value<'a>, args: &Values, results: Results) {
        let [first, second, rest] = results;
        match callee {
            Value::Closure(id) => {
                let function = &self.program.functions[id.0];
                self.let_run(id);
                for (index, &parameter) in function.parameters.iter().enumerate() {
                    self.copy(args.at(index), parameter);
                }
                if function.has_varargs {
                    args.from(function.parameters.len()).for_each(|arg| self.escape_all(arg));
                }
                (0..results.len()).for_each(|at| self.copy(function.results[at], results[at]));
            }
            Value::Native(Native::Command) => {
                self.add(first, Value::Other);
                if self.is_settled {
                    self.judge_command(args);
                }
            }
            Value::Native(Native::Register) => self.register(args),
            Value::Native(Native::Pcall) => {
                self.spend(args.listed.len());
                let listed = args.listed.iter().skip(1).copied().collect();
                let passed = Values { listed, rest: args.rest };
                self.add(second, Value::Other);
                self.each(args.at(0), |solver, callee| match callee {
                    Value::Native(Native::Pcall) => solver.call(Value::Other, args, results),
                    _ => solver.call(callee, &passed, [second, rest, rest]),
                });
            }
            Value::Native(Native::Unpack) => self.each(args.at(0), |solver, table| {
                results.iter().for_each(|&result| solver.index(table, None, result))
            }),
            Value::Native(Native::Pairs) => {
                self.add(first, Value::Native(Native::Next));
                self.copy(args.at(0), second);
                self.add(rest, Value::Other);
            }
            Value::Native(Native::Next) => self.each(args.at(0), |solver, table| {
                solver.index(if table == Value::Keys { Value::Other } else { table }, None, first);
                solver.index(table, None, second);
            }),
            Value::Native(Native::Reader) => self.add(first, Value::Other),
            _ => {
                self.has_changed |= !std::mem::replace(&mut self.calls_unknown, true);
                args.from(0).for_each(|arg| self.escape_all(arg));
                results.iter().for_each(|&result| self.add_unknown(result));
            }
        }
    }

    fn register(&mut self, args: &Values) {
        if !self.is_loading || !self.is_settled {
            return;
        }
        self.add_entries(args.at(0), args.at(1));
        self.each(args.at(0), |solver, table| {
            if let Value::Registration { name, callback } = table {
                solver.add_entries(name, callback);
            }
        });
    }

    /// A callback that is not a known closure has escaped, and so counts for every entry.
    fn add_entries(&mut self, name: Node, callback: Node) {
        self.each(callback, |solver, callback| match callback {
            Value::Closure(function) => solver.each(name, |solver, name| {
                let name = if let Value::Literal(name) = name { Some(name) } else { None };
                solver.entries.push(Entry { name, function });
            }),
            // It would be called with the keys, where no call is to be seen.
            Value::Native(_) => solver.findings.is_opaque = true,
            _ => {}
        });
    }

    fn judge_command(&mut self, args: &Values) {
        self.each(args.at(0), |solver, name| {
            solver.spend(args.from(0).map(|arg| 1 + solver.values[arg.0].len()).sum());
            let Demand { suffixed, may_write } =
                commands::demand(name, args, |node| &solver.values[node.0]);
            let findings = &mut solver.findings;
            findings.may_write |= may_write;
            match suffixed {
                Some(suffixed) => findings.suffixed = findings.suffixed.union(suffixed),
                None => findings.may_stray = true,
            }
        });
    }
}
