//! An HTTP server for hooks to call.

use std::io::{BufRead, BufReader, Read, Write};
use std::net::{TcpListener, TcpStream};
use std::sync::{Arc, Mutex};

use serde_json::Value;

/// Gives the status of the call with this number.
type Answer = Box<dyn FnMut(usize) -> u16 + Send>;

pub struct Receiver {
    pub url: String,
    state: Arc<Mutex<State>>,
}

struct State {
    answer: Answer,
    paths: Vec<String>,
    taken: Vec<Value>,
}

impl Receiver {
    pub fn start(answer: impl FnMut(usize) -> u16 + Send + 'static) -> Self {
        let listener = TcpListener::bind("127.0.0.1:0").unwrap();
        let state = Arc::new(Mutex::new(State { answer: Box::new(answer), paths: Vec::new(), taken: Vec::new() }));
        let receiver = Self { url: format!("http://{}/in", listener.local_addr().unwrap()), state: state.clone() };
        std::thread::spawn(move || {
            for socket in listener.incoming().flatten() {
                let state = state.clone();
                std::thread::spawn(move || serve(&socket, &state));
            }
        });
        receiver
    }

    /// The path of each call.
    pub fn paths(&self) -> Vec<String> {
        self.state.lock().unwrap().paths.clone()
    }

    /// What came in the calls that it answered with success.
    pub fn taken(&self) -> Vec<Value> {
        self.state.lock().unwrap().taken.clone()
    }
}

fn serve(mut socket: &TcpStream, state: &Mutex<State>) -> std::io::Result<()> {
    let mut input = BufReader::new(socket);
    loop {
        let head: Vec<String> =
            (&mut input).lines().map_while(Result::ok).take_while(|line| !line.is_empty()).collect();
        let Some(length) = head.iter().find_map(|line| line.strip_prefix("content-length: ")) else { return Ok(()) };
        let mut body = vec![0; length.parse().unwrap()];
        input.read_exact(&mut body)?;
        let State { answer, paths, taken } = &mut *state.lock().unwrap();
        let status = answer(paths.len());
        paths.push(head[0].split(' ').nth(1).unwrap().into());
        if status / 100 == 2 {
            taken.extend(serde_json::from_slice::<Vec<Value>>(&body).unwrap());
        }
        socket
            .write_all(format!("HTTP/1.1 {status} \r\nlocation: /elsewhere\r\ncontent-length: 0\r\n\r\n").as_bytes())?;
    }
}
