//! The store, through its public face.

#![cfg(test)]

mod damage;
mod disk;
mod fixture;
mod indexes;
mod model;
mod recovery;
mod rules;
mod support;
