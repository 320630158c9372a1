//! The column of a `JOIN … USING` in WHERE, which DataFusion takes for ambiguous unless its table is named.

use std::collections::HashMap;
use std::ops::ControlFlow;

use datafusion::sql::sqlparser::ast::{
    Expr, JoinConstraint, JoinOperator, Query, Select, TableFactor, VisitMut, VisitorMut,
};

use super::{last_name, name, quoted};

pub fn table_alias(table: &TableFactor) -> Option<String> {
    match table {
        TableFactor::Table { alias: Some(alias), .. } | TableFactor::Derived { alias: Some(alias), .. } => {
            Some(name(&alias.name))
        }
        TableFactor::Table { name, .. } => Some(last_name(name)),
        _ => None,
    }
}

/// Names a table that has the column in every row, where the joins make plain which that is.
pub fn qualify(select: &mut Select) {
    let mut tables = HashMap::new();
    for from in &select.from {
        for (position, join) in from.joins.iter().enumerate() {
            let (columns, table) = match &join.join_operator {
                JoinOperator::Join(JoinConstraint::Using(own))
                | JoinOperator::Inner(JoinConstraint::Using(own))
                | JoinOperator::Right(JoinConstraint::Using(own))
                | JoinOperator::RightOuter(JoinConstraint::Using(own)) => (own, table_alias(&join.relation)),
                JoinOperator::Left(JoinConstraint::Using(own))
                | JoinOperator::LeftOuter(JoinConstraint::Using(own))
                    if position == 0 =>
                {
                    (own, table_alias(&from.relation))
                }
                JoinOperator::FullOuter(JoinConstraint::Using(own)) => (own, None),
                _ => continue,
            };
            tables.extend(columns.iter().map(|own| (last_name(own), table.clone())));
        }
    }
    if !tables.is_empty() {
        _ = select.selection.visit(&mut Qualifier { tables, depth: 0 });
    }
}

struct Qualifier {
    tables: HashMap<String, Option<String>>,
    /// In a subquery the name may be another column's.
    depth: usize,
}

impl VisitorMut for Qualifier {
    type Break = ();

    fn pre_visit_query(&mut self, _: &mut Query) -> ControlFlow<()> {
        self.depth += 1;
        ControlFlow::Continue(())
    }

    fn post_visit_query(&mut self, _: &mut Query) -> ControlFlow<()> {
        self.depth -= 1;
        ControlFlow::Continue(())
    }

    fn post_visit_expr(&mut self, expr: &mut Expr) -> ControlFlow<()> {
        if let (Expr::Identifier(column), 0) = (&expr, self.depth)
            && let Some(Some(table)) = self.tables.get(&name(column))
        {
            *expr = Expr::CompoundIdentifier(vec![quoted(table), column.clone()]);
        }
        ControlFlow::Continue(())
    }
}
