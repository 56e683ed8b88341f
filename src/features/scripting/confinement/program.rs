//! Lua code, reduced to how its values flow. The order of its statements is left out.

/// A variable, or the value of an expression.
#[derive(Clone, Copy, PartialEq, Eq)]
pub struct Node(pub usize);

impl Node {
    /// Holds nothing. It stands for nil and the booleans, which cannot be a command's argument.
    pub const NIL: Self = Self(0);
}

#[derive(Clone, Copy, PartialEq, Eq)]
pub struct FunctionId(pub usize);

impl FunctionId {
    pub const TOP_LEVEL: Self = Self(0);
}

/// A call's first result, its second, and all the others.
pub type Results = [Node; 3];

/// What a list of expressions gives.
#[derive(Default)]
pub struct Values {
    pub listed: Vec<Node>,
    /// Each of any number of further values.
    pub rest: Option<Node>,
}

impl Values {
    pub fn at(&self, index: usize) -> Node {
        self.listed.get(index).copied().or(self.rest).unwrap_or(Node::NIL)
    }

    pub fn from(&self, index: usize) -> impl Iterator<Item = Node> {
        self.listed.iter().skip(index).copied().chain(self.rest)
    }
}

pub enum Step<'a> {
    /// A string or a whole number, as a command would receive it.
    Literal {
        text: &'a [u8],
        to: Node,
    },
    /// A string or a number about which nothing is known.
    Scalar {
        to: Node,
    },
    Varargs {
        to: Node,
    },
    Global {
        name: &'a [u8],
        to: Node,
    },
    Closure {
        function: FunctionId,
        to: Node,
    },
    Table {
        to: Node,
    },
    /// A table that has the form of `redis.register_function`'s named arguments.
    Registration {
        name: Node,
        callback: Node,
        to: Node,
    },
    Copy {
        from: Node,
        to: Node,
    },
    ReadUpvalue {
        from: Node,
        to: Node,
    },
    /// An assignment to a local variable of this enclosing function.
    WriteUpvalue {
        owner: FunctionId,
    },
    Index {
        table: Node,
        field: Node,
        to: Node,
    },
    /// An assignment to one of the table's fields.
    Store {
        table: Node,
    },
    Concat {
        left: Node,
        to: Node,
    },
    Call {
        callee: Node,
        args: Values,
        results: Results,
    },
    /// The value goes where it is not followed, such as into a table.
    Escape(Node),
    /// The value may be handed to a metamethod.
    Operand(Node),
}

pub struct Function<'a> {
    pub parameters: Vec<Node>,
    pub has_varargs: bool,
    pub results: Results,
    pub steps: Vec<Step<'a>>,
}

pub struct Program<'a> {
    pub functions: Vec<Function<'a>>,
    pub node_count: usize,
}
