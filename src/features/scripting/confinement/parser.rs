//! Reads Lua 5.1 into a [`Program`], in one pass. Where Lua accepts the source, each name means the
//! variable that it means to Lua. Source that Lua refuses never runs, so it may be read in any way.

use super::program::{Function, FunctionId, Node, Program, Results, Step, Values};
use super::tokens::Token::{self, Keyword, Name, Nothing, Number, Symbol, Text};
use super::tokens::tokenize;

/// These bound the time and the stack that a source can take.
const TOKENS_MAX: usize = 50_000;
const DEPTH_MAX: usize = 200;
const VISIBLE_LOCALS_MAX: usize = 1000;

const UNARY_PRIORITY: u8 = 8;

pub fn parse(source: &[u8]) -> Option<Program<'_>> {
    let mut parser = Parser {
        tokens: tokenize(source, TOKENS_MAX)?,
        at: 0,
        depth: 0,
        program: Program { functions: Vec::new(), node_count: 1 },
        function: FunctionId::TOP_LEVEL,
        locals: Vec::new(),
    };
    parser.add_function();
    parser.block()?;
    (parser.peek() == Nothing).then_some(parser.program)
}

#[derive(Clone, Copy)]
struct Local<'a> {
    name: &'a [u8],
    node: Node,
    owner: FunctionId,
}

/// An expression, before it is known whether it is read or assigned to.
#[derive(Clone, Copy)]
enum Expression<'a> {
    Value(Node),
    Several(Results),
    Variable(&'a [u8]),
    Field { table: Node, field: Node },
}

struct Parser<'a> {
    tokens: Vec<Token<'a>>,
    at: usize,
    depth: usize,
    program: Program<'a>,
    function: FunctionId,
    /// Those in scope, innermost last.
    locals: Vec<Local<'a>>,
}

/// Tokens, nodes and names.
impl<'a> Parser<'a> {
    fn peek(&self) -> Token<'a> {
        self.tokens.get(self.at).copied().unwrap_or(Nothing)
    }

    fn next(&mut self) -> Token<'a> {
        let token = self.peek();
        self.at += 1;
        token
    }

    fn accept(&mut self, token: Token) -> bool {
        let is_next = self.peek() == token;
        self.at += usize::from(is_next);
        is_next
    }

    fn expect(&mut self, token: Token) -> Option<()> {
        self.accept(token).then_some(())
    }

    fn name(&mut self) -> Option<&'a [u8]> {
        if let Name(name) = self.next() { Some(name) } else { None }
    }

    fn names(&mut self) -> Option<Vec<&'a [u8]>> {
        let mut names = vec![self.name()?];
        while self.accept(Symbol(",")) {
            names.push(self.name()?);
        }
        Some(names)
    }

    fn nested<T>(&mut self, read: impl FnOnce(&mut Self) -> Option<T>) -> Option<T> {
        self.depth += 1;
        let result = if self.depth > DEPTH_MAX { None } else { read(self) };
        self.depth -= 1;
        result
    }

    fn scoped<T>(&mut self, read: impl FnOnce(&mut Self) -> Option<T>) -> Option<T> {
        let visible = self.locals.len();
        let result = self.nested(read);
        self.locals.truncate(visible);
        result
    }

    fn node(&mut self) -> Node {
        self.program.node_count += 1;
        Node(self.program.node_count - 1)
    }

    fn current(&mut self) -> &mut Function<'a> {
        &mut self.program.functions[self.function.0]
    }

    fn emit(&mut self, step: Step<'a>) {
        self.current().steps.push(step);
    }

    fn make(&mut self, step: impl FnOnce(Node) -> Step<'a>) -> Node {
        let node = self.node();
        self.emit(step(node));
        node
    }

    fn copy(&mut self, from: Node, to: Node) {
        if from != Node::NIL {
            self.emit(Step::Copy { from, to });
        }
    }

    fn literal(&mut self, text: &'a [u8]) -> Node {
        self.make(|to| Step::Literal { text, to })
    }

    fn scalar(&mut self) -> Node {
        self.make(|to| Step::Scalar { to })
    }

    fn add_function(&mut self) -> FunctionId {
        let (results, steps) = ([(); 3].map(|()| self.node()), Vec::new());
        let function = Function { parameters: Vec::new(), has_varargs: false, results, steps };
        self.program.functions.push(function);
        FunctionId(self.program.functions.len() - 1)
    }

    fn declare(&mut self, name: &'a [u8], value: Node) -> Option<Node> {
        let node = self.node();
        self.copy(value, node);
        self.locals.push(Local { name, node, owner: self.function });
        (self.locals.len() <= VISIBLE_LOCALS_MAX).then_some(node)
    }

    fn declare_all(&mut self, names: Vec<&'a [u8]>, values: &Values) -> Option<()> {
        let mut names = names.into_iter().enumerate();
        names.try_for_each(|(index, name)| self.declare(name, values.at(index)).map(drop))
    }

    fn find(&self, name: &[u8]) -> Option<Local<'a>> {
        self.locals.iter().rfind(|local| local.name == name).copied()
    }

    fn read(&mut self, expression: Expression<'a>) -> Node {
        match expression {
            Expression::Value(node) | Expression::Several([node, ..]) => node,
            Expression::Variable(name) => match self.find(name) {
                Some(local) if local.owner == self.function => local.node,
                Some(local) => self.make(|to| Step::ReadUpvalue { from: local.node, to }),
                None => self.make(|to| Step::Global { name, to }),
            },
            Expression::Field { table, field } => self.make(|to| Step::Index { table, field, to }),
        }
    }

    fn assign(&mut self, target: Expression<'a>, value: Node) -> Option<()> {
        match target {
            Expression::Variable(name) => match self.find(name) {
                Some(Local { node, owner, .. }) => {
                    if owner != self.function {
                        self.emit(Step::WriteUpvalue { owner });
                    }
                    self.copy(value, node);
                }
                // It raises: the globals are read-only.
                None => self.emit(Step::Escape(value)),
            },
            Expression::Field { table, field } => {
                self.emit(Step::Store { table });
                self.emit(Step::Escape(field));
                self.emit(Step::Escape(value));
            }
            Expression::Value(_) | Expression::Several(_) => return None,
        }
        Some(())
    }

    fn call(&mut self, callee: Node, args: Values) -> Results {
        let results = [(); 3].map(|()| self.node());
        self.emit(Step::Call { callee, args, results });
        results
    }
}

/// Statements.
impl<'a> Parser<'a> {
    fn is_at_block_end(&self) -> bool {
        matches!(self.peek(), Nothing | Keyword("end" | "else" | "elseif" | "until"))
    }

    fn statements(&mut self) -> Option<()> {
        while !self.is_at_block_end() {
            self.statement()?;
            self.accept(Symbol(";"));
        }
        Some(())
    }

    fn block(&mut self) -> Option<()> {
        self.scoped(Self::statements)
    }

    fn do_block(&mut self) -> Option<()> {
        self.expect(Keyword("do"))?;
        self.block()?;
        self.expect(Keyword("end"))
    }

    fn statement(&mut self) -> Option<()> {
        let keyword = match self.peek() {
            Keyword("do") => return self.do_block(),
            Keyword(keyword) => keyword,
            _ => return self.call_or_assignment(),
        };
        self.at += 1;
        match keyword {
            "break" => Some(()),
            "if" => self.branches(),
            "while" => self.value().and_then(|_| self.do_block()),
            // The condition sees the body's variables.
            "repeat" => self.scoped(|parser| {
                parser.statements()?;
                parser.expect(Keyword("until"))?;
                parser.value().map(drop)
            }),
            "for" => self.scoped(Self::for_loop),
            "function" => self.function_statement(),
            "local" => self.local(),
            "return" => self.return_values(),
            _ => None,
        }
    }

    fn branches(&mut self) -> Option<()> {
        loop {
            self.value()?;
            self.expect(Keyword("then"))?;
            self.block()?;
            if !self.accept(Keyword("elseif")) {
                break;
            }
        }
        if self.accept(Keyword("else")) {
            self.block()?;
        }
        self.expect(Keyword("end"))
    }

    fn for_loop(&mut self) -> Option<()> {
        let names = self.names()?;
        let (is_numeric, values) = (self.next() == Symbol("="), self.values()?);
        let given = if is_numeric {
            Values { listed: vec![self.scalar()], rest: None }
        } else {
            let control = self.node();
            let args = Values { listed: vec![values.at(1), control], rest: None };
            let [first, second, rest] = self.call(values.at(0), args);
            self.copy(values.at(2), control);
            self.copy(first, control);
            Values { listed: vec![first, second], rest: Some(rest) }
        };
        self.declare_all(names, &given)?;
        self.do_block()
    }

    fn function_statement(&mut self) -> Option<()> {
        let (mut target, mut is_method) = (Expression::Variable(self.name()?), false);
        while let Symbol(symbol @ ("." | ":")) = self.peek() {
            self.at += 1;
            (target, is_method) = (self.named_field(target)?, symbol == ":");
        }
        let closure = self.function_body(is_method)?;
        self.assign(target, closure)
    }

    fn local(&mut self) -> Option<()> {
        if self.accept(Keyword("function")) {
            let name = self.name()?;
            let (variable, closure) = (self.declare(name, Node::NIL)?, self.function_body(false)?);
            self.copy(closure, variable);
            return Some(());
        }
        let names = self.names()?;
        let values = if self.accept(Symbol("=")) { self.values()? } else { Values::default() };
        self.declare_all(names, &values)
    }

    fn return_values(&mut self) -> Option<()> {
        if !self.is_at_block_end() && self.peek() != Symbol(";") {
            let (values, [first, second, rest]) = (self.values()?, self.current().results);
            self.copy(values.at(0), first);
            self.copy(values.at(1), second);
            values.from(2).for_each(|value| self.copy(value, rest));
        }
        Some(())
    }

    fn call_or_assignment(&mut self) -> Option<()> {
        let mut targets = vec![self.suffixed()?];
        if let [Expression::Several(_)] = targets[..] {
            return Some(());
        }
        while self.accept(Symbol(",")) {
            targets.push(self.suffixed()?);
        }
        self.expect(Symbol("="))?;
        let values = self.values()?;
        let mut targets = targets.into_iter().enumerate();
        targets.try_for_each(|(index, target)| self.assign(target, values.at(index)))
    }

    fn function_body(&mut self, is_method: bool) -> Option<Node> {
        let function = self.add_function();
        let outer = std::mem::replace(&mut self.function, function);
        self.scoped(|parser| {
            parser.parameters(is_method)?;
            parser.statements()?;
            parser.expect(Keyword("end"))
        })?;
        self.function = outer;
        Some(self.make(|to| Step::Closure { function, to }))
    }

    fn parameters(&mut self, is_method: bool) -> Option<()> {
        let mut names = Vec::from_iter(is_method.then_some(&b"self"[..]));
        self.expect(Symbol("("))?;
        loop {
            match self.next() {
                Name(name) => names.push(name),
                Symbol("...") => self.current().has_varargs = true,
                Symbol(",") => {}
                Symbol(")") => break,
                _ => return None,
            }
        }
        for name in names {
            let parameter = self.declare(name, Node::NIL)?;
            self.current().parameters.push(parameter);
        }
        // Lua may or may not give such a function a variable `arg`, with the varargs in a table.
        if self.current().has_varargs {
            let varargs =
                self.find(b"arg").is_none().then(|| self.make(|to| Step::Varargs { to }))?;
            self.declare(b"arg", varargs)?;
        }
        Some(())
    }
}

/// An operator's priorities to its left and to its right.
fn priorities(token: Token) -> Option<(u8, u8)> {
    Some(match token {
        Keyword("or") => (1, 1),
        Keyword("and") => (2, 2),
        Symbol("<" | ">" | "<=" | ">=" | "==" | "~=") => (3, 3),
        Symbol("..") => (5, 4),
        Symbol("+" | "-") => (6, 6),
        Symbol("*" | "/" | "%") => (7, 7),
        Symbol("^") => (10, 9),
        _ => return None,
    })
}

/// Whether a command receives this number as it is spelt.
fn is_plain_number(spelling: &[u8]) -> bool {
    matches!(spelling, [b'0'] | [b'1'..=b'9', ..])
        && spelling.len() < 10
        && spelling.iter().all(u8::is_ascii_digit)
}

/// Expressions.
impl<'a> Parser<'a> {
    fn value(&mut self) -> Option<Node> {
        self.operand(0)
    }

    fn operand(&mut self, priority: u8) -> Option<Node> {
        let expression = self.expression(priority)?;
        Some(self.read(expression))
    }

    fn values(&mut self) -> Option<Values> {
        let mut values = Values::default();
        loop {
            let expression = self.expression(0)?;
            values.listed.push(self.read(expression));
            if !self.accept(Symbol(",")) {
                if let Expression::Several([_, second, rest]) = expression {
                    values.listed.push(second);
                    values.rest = Some(rest);
                }
                return Some(values);
            }
        }
    }

    /// Reads operators for as long as they bind tighter than `priority`.
    fn expression(&mut self, priority: u8) -> Option<Expression<'a>> {
        self.nested(|parser| {
            let mut expression = parser.unary()?;
            while let Some((_, onward)) = priorities(parser.peek()).filter(|it| it.0 > priority) {
                let (operator, left) = (parser.next(), parser.read(expression));
                let right = parser.operand(onward)?;
                expression = Expression::Value(parser.binary(operator, left, right));
            }
            Some(expression)
        })
    }

    fn binary(&mut self, operator: Token, left: Node, right: Node) -> Node {
        match operator {
            // If the left one is the result, it is nil or false.
            Keyword("and") => right,
            Keyword("or") => {
                let either = self.node();
                self.copy(left, either);
                self.copy(right, either);
                either
            }
            _ => {
                self.emit(Step::Operand(left));
                self.emit(Step::Operand(right));
                match operator {
                    Symbol("..") => self.make(|to| Step::Concat { left, to }),
                    Symbol("<" | ">" | "<=" | ">=" | "==" | "~=") => Node::NIL,
                    _ => self.scalar(),
                }
            }
        }
    }

    fn unary(&mut self) -> Option<Expression<'a>> {
        if let Name(_) | Symbol("(") = self.peek() {
            return self.suffixed();
        }
        Some(Expression::Value(match self.next() {
            Keyword("not") => self.operand(UNARY_PRIORITY).map(|_| Node::NIL)?,
            // A metamethod would be the operand's own, so the operand has escaped already.
            Symbol("-" | "#") => self.operand(UNARY_PRIORITY).map(|_| self.scalar())?,
            Keyword("nil" | "true" | "false") => Node::NIL,
            Keyword("function") => self.function_body(false)?,
            Text(Some(text)) => self.literal(text),
            Number(spelling) if is_plain_number(spelling) => self.literal(spelling),
            Text(None) | Number(_) => self.scalar(),
            Symbol("...") => {
                return Some(Expression::Several([self.make(|to| Step::Varargs { to }); 3]));
            }
            Symbol("{") => self.table()?,
            _ => return None,
        }))
    }

    fn named_field(&mut self, table: Expression<'a>) -> Option<Expression<'a>> {
        let (table, name) = (self.read(table), self.name()?);
        Some(Expression::Field { table, field: self.literal(name) })
    }

    /// A name or a parenthesis, with the fields and calls that follow it.
    fn suffixed(&mut self) -> Option<Expression<'a>> {
        let mut expression = match self.next() {
            Name(name) => Expression::Variable(name),
            Symbol("(") => Expression::Value(self.enclosed(")")?),
            _ => return None,
        };
        loop {
            expression = if self.accept(Symbol(".")) {
                self.named_field(expression)?
            } else if self.accept(Symbol("[")) {
                let (table, field) = (self.read(expression), self.enclosed("]")?);
                self.emit(Step::Operand(field));
                Expression::Field { table, field }
            } else if self.accept(Symbol(":")) {
                let object = self.read(expression);
                let method = self.named_field(Expression::Value(object))?;
                let (callee, mut args) = (self.read(method), self.arguments()?);
                args.listed.insert(0, object);
                Expression::Several(self.call(callee, args))
            } else if let Symbol("(" | "{") | Text(_) = self.peek() {
                let (callee, args) = (self.read(expression), self.arguments()?);
                Expression::Several(self.call(callee, args))
            } else {
                return Some(expression);
            };
        }
    }

    fn enclosed(&mut self, closing: &'static str) -> Option<Node> {
        let value = self.value()?;
        self.expect(Symbol(closing)).map(|()| value)
    }

    fn arguments(&mut self) -> Option<Values> {
        let only = match self.next() {
            Symbol("(") if self.accept(Symbol(")")) => return Some(Values::default()),
            Symbol("(") => return self.values().filter(|_| self.accept(Symbol(")"))),
            Symbol("{") => self.table()?,
            Text(Some(text)) => self.literal(text),
            Text(None) => self.scalar(),
            _ => return None,
        };
        Some(Values { listed: vec![only], rest: None })
    }

    /// After the opening brace.
    fn table(&mut self) -> Option<Node> {
        // Each item has an empty name unless it is given as `name = value`.
        let mut items: Vec<(&[u8], Node)> = Vec::new();
        while !self.accept(Symbol("}")) {
            if let Some(&[Name(name), Symbol("=")]) = self.tokens.get(self.at..self.at + 2) {
                self.at += 2;
                items.push((name, self.value()?));
            } else if self.accept(Symbol("[")) {
                items.push((b"", self.enclosed("]")?));
                self.expect(Symbol("="))?;
                items.push((b"", self.value()?));
            } else {
                match self.expression(0)? {
                    Expression::Several(all) => items.extend(all.map(|it| (&b""[..], it))),
                    one => items.push((b"", self.read(one))),
                }
            }
            _ = self.accept(Symbol(",")) || self.accept(Symbol(";"));
        }
        let to = self.make(|to| Step::Table { to });
        let place_of = |field: &[u8]| items.iter().position(|(name, _)| *name == field);
        let places = ["function_name", "callback", "flags", "description"]
            .map(|field| place_of(field.as_bytes()));
        if let [Some(name), Some(callback), ..] = places
            && places.iter().flatten().count() == items.len()
        {
            let (name, callback) = (items[name].1, items.swap_remove(callback).1);
            self.emit(Step::Registration { name, callback, to });
        }
        items.into_iter().for_each(|(_, item)| self.emit(Step::Escape(item)));
        Some(to)
    }
}
