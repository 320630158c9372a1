import java.math.BigDecimal;
import java.sql.*;
import java.time.*;
import java.util.*;

/** Does what an application and a database browser do, and prints all that it is told. */
public class Jdbc {
    static void print(ResultSet rows, String... columns) throws SQLException {
        while (rows.next()) {
            List<String> cells = new ArrayList<>();
            for (String column : columns) {
                Object value = rows.getObject(column);
                cells.add(value instanceof byte[] bytes ? Arrays.toString(bytes) : String.valueOf(value));
            }
            System.out.println(cells);
        }
    }

    public static void main(String[] arguments) throws SQLException {
        try (Connection connection = DriverManager.getConnection(arguments[0], arguments[1], arguments[2])) {
            Statement plain = connection.createStatement();
            plain.execute("CREATE TABLE stops (id serial PRIMARY KEY, name varchar(20) NOT NULL, fare numeric(6, 2),"
                + " seats int, share float8, open boolean, day date, at timestamptz, badge bytea, geom geometry(Point, 4326))");
            PreparedStatement insert = connection.prepareStatement(
                "INSERT INTO stops (name, fare, seats, share, open, day, at, badge, geom)"
                    + " VALUES (?, ?, ?, ?, ?, ?, ?, ?, ST_SetSRID(ST_MakePoint(?, ?), 4326))", new String[] {"id"});
            for (int n = 0; n < 12; n++) {
                insert.setString(1, "stop '" + n);
                insert.setBigDecimal(2, BigDecimal.valueOf(125 * n - 300, 2));
                insert.setObject(3, n % 5 == 0 ? null : n, Types.INTEGER);
                insert.setDouble(4, n / 7.0);
                insert.setBoolean(5, n % 2 == 0);
                insert.setObject(6, LocalDate.of(1999, 12, 25).plusDays(n));
                insert.setObject(7, OffsetDateTime.of(2024, 2, 29, n, 30, 0, 250_000_000, ZoneOffset.ofHours(2)));
                insert.setBytes(8, new byte[] {0, (byte) n, -1});
                insert.setDouble(9, n);
                insert.setDouble(10, -n);
                insert.addBatch();
            }
            System.out.println(Arrays.toString(insert.executeBatch()));
            print(insert.getGeneratedKeys(), "id");

            // From its fifth use a statement is prepared on the server, and its rows come in binary.
            PreparedStatement window =
                connection.prepareStatement("SELECT * FROM stops WHERE geom && ST_MakeEnvelope(?, -90, ?, 90, 4326) ORDER BY id");
            for (int n = 0; n < 8; n++) {
                window.setDouble(1, n);
                window.setDouble(2, n + 1);
                print(window.executeQuery(), "id", "name", "fare", "seats", "share", "open", "day", "at", "badge", "geom");
            }
            ResultSetMetaData described = window.getMetaData();
            for (int n = 2; n <= described.getColumnCount(); n++) {
                System.out.println(described.getColumnLabel(n) + " " + described.getColumnTypeName(n) + " " + described.getColumnType(n));
            }
            try {
                plain.execute("INSERT INTO stops (id, name) VALUES (1, 'again')");
            } catch (SQLException error) {
                System.out.println(error.getSQLState());
            }

            connection.setAutoCommit(false);
            PreparedStatement paged = connection.prepareStatement("SELECT name FROM stops WHERE seats > ? ORDER BY id");
            paged.setInt(1, 2);
            paged.setFetchSize(3);
            print(paged.executeQuery(), "name");
            System.out.println(plain.executeUpdate("UPDATE stops SET seats = seats + 1 WHERE open"));
            connection.commit();
            System.out.println(connection.isValid(10) + " " + connection.getSchema());

            DatabaseMetaData catalog = connection.getMetaData();
            print(catalog.getSchemas(null, "public"), "TABLE_SCHEM");
            print(catalog.getTables(null, "public", "stops", new String[] {"TABLE"}), "TABLE_NAME", "TABLE_TYPE");
            print(catalog.getColumns(null, "public", "stops", "%"), "COLUMN_NAME", "DATA_TYPE", "TYPE_NAME", "COLUMN_SIZE",
                "DECIMAL_DIGITS", "IS_NULLABLE", "ORDINAL_POSITION", "IS_AUTOINCREMENT");
            print(catalog.getPrimaryKeys(null, "public", "stops"), "COLUMN_NAME", "KEY_SEQ", "PK_NAME");
        }
    }
}
